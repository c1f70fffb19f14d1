//! Queue files of released formats. They are never written again: every release must drain them.
//!
//! Each is from another boot, and has reused blocks, a record that spans blocks, fields, drops in the stream and at its end,
//! a lane that changed hands, a dead owner, a checkpoint and a pinned batch. `v1.expected` has
//! their entries as `read_queue.py` prints them.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use shmq_core::{Entry, Inspector, Order, Queue};

use crate::sandbox::{all, drain, folder};

/// The second in which the files were written.
const WRITTEN: Duration = Duration::from_secs(1797831283);

fn describe(entry: Entry<'_>) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    match entry {
        Entry::Record(record) => {
            let tag = record.origin().tag().escape_ascii();
            let level = record.level() as u8;
            let mut line = format!("{tag} {level} {}", hex(record.message()));
            for (key, value) in record.fields() {
                write!(line, " {}={}", hex(key), hex(value)).unwrap();
            }
            line + "\n"
        }
        Entry::Loss(loss) => {
            format!("{} {} {}\n", loss.origin().tag().escape_ascii(), loss.cause().name(), loss.count())
        }
    }
}

#[test]
fn version_1_files_drain_whole_and_go_on() {
    let files = [&include_bytes!("../fixtures/v1-clock.shmq")[..], include_bytes!("../fixtures/v1-ticket.shmq")];
    for bytes in files {
        let folder = folder();
        let path = folder.path().join("queue");
        std::fs::write(&path, bytes).unwrap();
        let queue = Queue::open(&path).unwrap();
        let mut consumer = queue.consumer().unwrap();
        let mut seen = String::new();
        assert_eq!(consumer.checkpoint(), b"the checkpoint");
        for is_replay in [true, false] {
            let batch = consumer.take(all()).unwrap();
            assert_eq!(batch.is_replay(), is_replay);
            let age = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH + WRITTEN).unwrap().as_secs();
            assert!(
                !is_replay && queue.order() == Order::Ticket || batch.records().all(|record| age(record.time()) == 0)
            );
            seen.extend(batch.iter().map(describe));
            batch.ack();
        }
        assert_eq!(seen, include_str!("../fixtures/v1.expected"));

        queue.producer("today").unwrap().append(b"new").unwrap();
        assert_eq!(drain(&mut consumer), ["new"]);
        consumer.reclaim().unwrap();
        let status = Inspector::open(&path).unwrap().status().unwrap();
        assert_eq!((status.lanes_in_use, status.used_bytes, status.appended), (0, 0, status.delivered));
    }
}
