//! Damage is reported a bounded number of times, after which a reader is done.

use shmq_core::{Inspector, Limit, Options, Queue};

const ROUNDS: usize = 20;

#[test]
fn readers_come_to_an_end_whichever_table_word_is_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app");
    let copy = folder.path().join("copy");
    let queue = Queue::create(&path, &Options::new().size(64 << 10).producers(1)).unwrap();
    let mut producer = queue.producer("web").unwrap();
    // A lane with unreported drops, and a pinned batch that ends in the middle of its backlog.
    while producer.append(&[b'x'; 500]).is_ok() {}
    queue.consumer().unwrap().take(Limit::entries(40)).unwrap().pin();
    let sound = std::fs::read(&path).unwrap();

    for at in (4096..8192).step_by(8).filter(|&at| sound[at..at + 8] != [0; 8]) {
        for fill in [0, 0xFF] {
            let mut bytes = sound.clone();
            bytes[at..at + 8].fill(fill);
            std::fs::write(&copy, bytes).unwrap();

            let inspector = Inspector::open(&copy).unwrap();
            let mut peek = inspector.peek();
            let peek_ends = (0..ROUNDS).any(|_| peek.next_entries(Limit::default()).unwrap().next().is_none());
            assert!(peek_ends, "peeking, with {fill:#x} at {at}");

            let mut consumer = Queue::open(&copy).unwrap().consumer().unwrap();
            let drain_ends = (0..ROUNDS).any(|_| {
                let batch = consumer.take(Limit::default()).unwrap();
                let is_empty = batch.is_empty();
                batch.ack();
                is_empty
            });
            assert!(drain_ends, "draining, with {fill:#x} at {at}");
        }
    }
}
