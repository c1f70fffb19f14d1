//! All that a program may do to a queue whose bytes are arbitrary. The fuzz target runs it too.

use std::path::Path;

use shmq_core::internal::{HistoryWriter, LogReader};
use shmq_core::{Entries, Entry, Inspector, Limit, Options, Order, Queue};

/// Writes a small queue with several lanes, acknowledged and pinned records, fields and drops.
pub fn create_used(path: &Path, order: Order) {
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
            std::hint::black_box((record.time(), record.origin().tag()));
            record.message().len() + record.fields().count()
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
    let inspector = Inspector::open(path).ok()?;
    let queue = Queue::open(path).ok()?;
    inspector.status().unwrap();
    inspector.check().unwrap();
    let mut peek = inspector.peek();
    to_the_end(|| read(peek.next_entries(Limit::default()).unwrap()));
    let mut early = queue.producer("early");
    let mut consumer = queue.consumer().unwrap();
    let mut arrived = false;
    for _ in 0..3 {
        if let Ok(early) = &mut early {
            let _ = early.append(&[0; 3000]);
            let _ = early.reserve(9).and_then(|room| room.commit());
        }
        if let Ok(mut late) = queue.producer("late") {
            let _ = late.append(b"still works");
        }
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

/// Moves all that is pending into `history`, unless that fails.
fn keep(queue: &Queue, history: &mut HistoryWriter) -> Result<(), shmq_core::Error> {
    let mut consumer = queue.consumer().unwrap();
    history.attach(queue)?;
    loop {
        let mut batch = consumer.take(Limit::bytes(4000)).unwrap();
        if batch.is_empty() {
            return Ok(());
        }
        batch.pin();
        history.add(&batch, |_, _, _| {})?;
        batch.ack();
    }
}

/// Passes more through the queue than a history of 64 KiB holds.
fn overflow(queue: &Queue, history: &mut HistoryWriter) -> Result<(), shmq_core::Error> {
    for _ in 0..4 {
        keep(queue, history)?;
        let mut producer = queue.producer("filler").unwrap();
        for turn in 0..100 {
            producer.append(&[b'h'; 400][..4 * turn]).unwrap();
        }
    }
    Ok(())
}

/// Writes a small queue with pending records, and beside it a history of 64 KiB that has discarded some.
pub fn create_used_with_history(path: &Path, order: Order) {
    create_used(path, order);
    let queue = Queue::open(path).unwrap();
    overflow(&queue, &mut HistoryWriter::create(&queue, 64 << 10, None).unwrap()).unwrap();
}

/// Reads, resizes and fills the history of the sound queue at `path`. Returns whether a pending record could be read.
pub fn survive_history(path: &Path) -> bool {
    let queue = Queue::open(path).unwrap();
    queue.producer("late").unwrap().append(b"still shows").unwrap();
    let mut reader = LogReader::open(path).unwrap();
    let mut is_shown = false;
    reader.extent();
    reader.rewind(|page| page.entries().count() == usize::MAX).unwrap();
    to_the_end(|| {
        let Some(page) = reader.next_page().unwrap() else { return 0 };
        is_shown |=
            page.entries().any(|entry| matches!(entry, Entry::Record(record) if record.message() == b"still shows"));
        1
    });
    if let Ok(Some(mut history)) = HistoryWriter::open(&queue) {
        let _ = history.read_from(7, |_, _| {});
        let _ = overflow(&queue, &mut history);
        let _ = history.rewind_from(history.appended() / 2, |_| false);
        let _ = HistoryWriter::create(&queue, 96 << 10, Some(&history));
    }
    is_shown
}
