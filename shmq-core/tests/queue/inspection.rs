//! Looking on beside a consumer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shmq_core::{Cause, Entry, Inspector, Limit, Options};

use crate::sandbox::{Sandbox, all, drain, word};

#[test]
fn inspection_changes_no_byte_and_works_on_a_copy() {
    let queue = Sandbox::small();
    let mut stays = queue.producer("stays").unwrap();
    let mut consumer = queue.consumer().unwrap();
    stays.append_batch(&["a", "b"]).unwrap();
    queue.producer("goes").unwrap().append(b"c").unwrap();
    consumer.pop().unwrap();
    consumer.set_status("the disk is full");
    let before = std::fs::read(queue.path()).unwrap();
    let copy = queue.path().with_extension("copy");
    std::fs::write(&copy, &before).unwrap();
    for (path, is_live) in [(queue.path(), true), (&copy, false)] {
        let inspector = Inspector::open(path).unwrap();
        let status = inspector.status().unwrap();
        assert_eq!((status.appended, status.delivered, status.pending, status.oldest.is_some()), (3, 1, 2, true));
        assert_eq!(
            (status.consumer, &status.consumer_status[..]),
            (is_live.then(std::process::id), "the disk is full")
        );
        let producers: Vec<_> =
            status.producers.iter().map(|p| (p.origin.tag(), p.alive, p.appended, p.pending)).collect();
        assert_eq!(producers, [(&b"stays"[..], is_live, 2, 1), (b"goes", false, 1, 1)]);
        assert_eq!(inspector.peek().next_entries(all()).unwrap().map(word).collect::<Vec<_>>(), ["b", "c"]);
        assert_eq!(inspector.check().unwrap(), [""; 0]);
        assert!(std::fs::read(path).unwrap() == before);
    }
}

#[test]
fn peeking_beside_a_consumer_never_tears_and_accounts_for_all_it_missed() {
    const RECORDS: u64 = 60_000;
    let queue = Sandbox::new(Options::new().size(128 << 10));
    let is_over = AtomicBool::new(false);
    let message = |number: u64| number.to_le_bytes().repeat(1 + number as usize % 50);
    let inspector = queue.inspector();
    let mut peek = inspector.peek();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            let mut consumer = queue.consumer().unwrap();
            for round in 0..RECORDS / 100 {
                // The lane is trimmed and resumed again and again.
                let mut producer = queue.producer("t").unwrap();
                for at in 0..100 {
                    producer.append(&message(100 * round + at)).unwrap();
                }
                drop(producer);
                drain(&mut consumer);
                if round % 3 == 0 {
                    consumer.reclaim().unwrap();
                }
            }
            is_over.store(true, Relaxed);
        });
        let mut next = 0;
        while next < RECORDS {
            let was_over = is_over.load(Relaxed);
            let before = next;
            for entry in peek.next_entries(Limit::bytes(3000)).unwrap() {
                next += match entry {
                    Entry::Record(record) if record.message() == message(next) => 1,
                    Entry::Loss(loss) if loss.cause() == Cause::Missed => loss.count(),
                    wrong => panic!("expected record {next}: {wrong:?}"),
                };
            }
            assert!(!was_over || next > before, "stuck at {next}");
            if next % 7 == 0 {
                assert_eq!(inspector.check().unwrap(), [""; 0]);
            }
        }
        assert_eq!(next, RECORDS);
    });
}
