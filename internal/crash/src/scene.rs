//! A private queue, and the checks that follow every crash in it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;

use shmq_core::{Consumer, Inspector, Limit, Options, Order, Queue, Status, WhenFull};
use tempfile::TempDir;

use crate::process::actor;
use crate::script::Checker;
use crate::tally::Tally;

/// Both orders.
pub const ORDERS: [Order; 2] = [Order::Clock, Order::Ticket];
/// The writer that nothing happens to.
pub const BYSTANDER: u32 = 0;

/// A folder that is removed on drop, in memory where possible.
pub fn private_folder() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// The size of a queue's blocks, from where docs/format.md has it in the header.
fn block_size(queue: &Path) -> usize {
    let mut bytes = [0; 4];
    File::open(queue).unwrap().read_exact_at(&mut bytes, 40).unwrap();
    u32::from_ne_bytes(bytes) as usize
}

/// A queue in a private folder.
pub struct Scene {
    /// The queue's file.
    pub path: PathBuf,
    /// The queue.
    pub queue: Queue,
    /// What its writers were promised.
    pub tally: Tally,
    /// What has come out of it.
    pub checker: Checker,
    options: Options,
    _folder: TempDir,
}

impl Scene {
    /// A queue so small that records often span blocks and blocks are soon used again.
    pub fn small(order: Order) -> Self {
        Self::new(Options::new().size(256 << 10).producers(64).order(order))
    }

    /// A queue made with `options`.
    pub fn new(options: Options) -> Self {
        let folder = private_folder();
        let path = folder.path().join("queue");
        let queue = Queue::create(&path, &options).unwrap();
        let tally = Tally::beside(&path);
        Self { path, queue, tally, checker: Checker::default(), options, _folder: folder }
    }

    /// The command that appends `writer`'s records until its input is closed.
    pub fn producer(&self, writer: u32) -> Command {
        actor("produce", &self.path, &[&writer.to_string()])
    }

    /// The queue's figures.
    pub fn status(&self) -> Status {
        Inspector::open(&self.path).unwrap().status().unwrap()
    }

    /// Checks and acknowledges all that was appended before the call, without waiting.
    pub fn drain(&mut self, consumer: &mut Consumer) {
        let limit = Limit::default().before(consumer.mark().unwrap());
        loop {
            let batch = consumer.take(limit).unwrap();
            if batch.is_empty() {
                return;
            }
            self.checker.see_batch(&batch);
            batch.ack();
        }
    }

    /// Checks that newcomers' records come out at once, whatever the others are doing.
    pub fn check_flow(&mut self, consumer: &mut Consumer) {
        // Held open, so that each gets another lane, which has to go through the ready list.
        let mut newcomers = Vec::new();
        for _ in 0..3 {
            self.drain(consumer);
            let mut producer = self.queue.producer("bystander").unwrap();
            assert!(self.tally.append_next(BYSTANDER, &mut producer), "a bystander found the queue full");
            self.drain(consumer);
            assert_eq!(self.checker.count(BYSTANDER), self.tally.accepted(BYSTANDER), "a bystander was held up");
            newcomers.push(producer);
        }
    }

    /// With every producer gone: checks that `writers`' records have all arrived and that every
    /// lane and block comes back.
    pub fn check_end(&mut self, consumer: &mut Consumer, writers: impl IntoIterator<Item = u32>) {
        for writer in writers {
            self.drain(consumer);
            self.tally.check(writer, self.checker.count(writer));
        }
        consumer.reclaim().unwrap();
        // An append that never returned may be found only by that sweep.
        self.drain(consumer);
        consumer.reclaim().unwrap();
        let status = self.status();
        assert_eq!((status.lanes_in_use, status.used_bytes), (0, 0), "lanes or blocks leaked");
        assert_eq!((status.appended, status.pending, status.damaged), (status.delivered, 0, 0), "totals are off");
        assert_eq!(Inspector::open(&self.path).unwrap().check().unwrap(), [""; 0]);
    }

    /// After `check_end`: checks that the queue takes as much as a new one does.
    pub fn check_room(&self) {
        let fill = |queue: &Queue, most: usize, patience: Duration| {
            let mut producer = queue.producer("filler").unwrap();
            (0..most).take_while(|_| producer.append_all([&[0; 100]], WhenFull::KeepAfter(patience)).is_ok()).count()
        };
        // By the options, as `Debug` shows them.
        static ROOM_WHEN_NEW: Mutex<BTreeMap<String, usize>> = Mutex::new(BTreeMap::new());
        let measure = || fill(&Self::new(self.options.clone()).queue, usize::MAX, Duration::ZERO);
        let fresh = *ROOM_WHEN_NEW.lock().unwrap().entry(format!("{:?}", self.options)).or_insert_with(measure);
        // A stream that starts within a block has less of that block. Each record takes 120 bytes.
        let slack = block_size(&self.path) / 120 + 1;
        // The request of a producer that was killed while it waited for room has yet to lapse.
        let used = fill(&self.queue, fresh - slack, Duration::from_secs(2));
        assert!(used + slack >= fresh, "room leaked: {used} records fit, where a new queue takes {fresh}");
    }
}
