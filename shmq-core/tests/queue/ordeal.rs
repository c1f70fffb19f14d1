//! All that a program may do to a queue whose bytes are arbitrary. The fuzz target runs it too.

use std::path::Path;

use shmq_core::{Entries, Entry, Inspector, Limit, Options, Order, Queue};

/// Writes a small queue with several lanes, acknowledged and pinned records, fields and drops.
pub fn lived_in(path: &Path, order: Order) {
    let queue = Queue::create(path, &Options::new().size(64 << 10).producers(6).order(order)).unwrap();
    let mut producers = ["a", "b", "c", "d"].map(|tag| queue.producer(tag).unwrap());
    for turn in 0..60 {
        producers[turn % 4]
            .log(Default::default(), vec![b'm'; turn * 9], &[("key", &b"value"[..])][..turn % 2])
            .unwrap();
    }
    let mut consumer = queue.consumer().unwrap();
    consumer.take(Limit::entries(25)).unwrap().ack();
    consumer.take(Limit::entries(9)).unwrap().pin();
    while producers[0].append(&[b'f'; 5000]).is_ok() {}
    producers[0].append(b"after a drop").unwrap();
}

fn read(entries: Entries<'_>) -> usize {
    let look = |entry| match entry {
        Entry::Record(record) => {
            (record.time(), record.message().len() + record.fields().count(), record.origin().tag()).1
        }
        Entry::Loss(loss) => loss.origin().tag().len(),
    };
    entries.map(look).map(std::hint::black_box).count()
}

/// Fails if reading never ends. A crash is the other way to fail.
fn to_the_end(mut round: impl FnMut() -> usize) {
    assert!((0..10_000).any(|_| round() == 0), "reading does not end");
}

/// Inspects, drains and appends. Returns whether a record then gets through, if the file opens.
pub fn survive(path: &Path) -> Option<bool> {
    let (inspector, queue) = (Inspector::open(path).ok()?, Queue::open(path).ok()?);
    inspector.status().unwrap();
    inspector.check().unwrap();
    let mut peek = inspector.peek();
    to_the_end(|| read(peek.next_entries(Limit::default()).unwrap()));
    let mut early = queue.producer("early");
    let mut consumer = queue.consumer().unwrap();
    let mut arrived = false;
    for _ in 0..3 {
        let _ = early.as_mut().map(|early| (early.append(&[0; 3000]), early.reserve(9).map(|room| room.commit())));
        let _ = queue.producer("late").map(|mut late| late.append(b"still works"));
        consumer.mark().unwrap();
        to_the_end(|| {
            let mut batch = consumer.take(Limit::bytes(4000)).unwrap();
            arrived |= batch.records().any(|record| record.message() == b"still works");
            let count = read(batch.iter());
            batch.pin();
            batch.ack();
            count
        });
        consumer.reclaim().unwrap();
    }
    Some(arrived)
}
