//! A queue in a private folder.

use std::ops::Deref;

use shmq_core::{Batch, Consumer, Entry, Inspector, Limit, Options, Order, Queue, Status};

pub const ORDERS: [Order; 2] = [Order::Clock, Order::Ticket];

pub fn all() -> Limit {
    Limit::entries(usize::MAX)
}

/// In `$TMPDIR` if that is set, and otherwise in memory where possible.
pub fn folder() -> tempfile::TempDir {
    tempfile::tempdir_in(std::env::var_os("TMPDIR").unwrap_or("/dev/shm".into()))
        .or_else(|_| tempfile::tempdir())
        .unwrap()
}

pub struct Sandbox {
    queue: Queue,
    _folder: tempfile::TempDir,
}

impl Sandbox {
    pub fn new(options: Options) -> Self {
        let folder = folder();
        Self { queue: Queue::create(folder.path().join("queue"), &options).unwrap(), _folder: folder }
    }

    pub fn small() -> Self {
        Self::new(Options::new().size(128 << 10))
    }

    pub fn inspector(&self) -> Inspector {
        Inspector::open(self.path()).unwrap()
    }

    pub fn status(&self) -> Status {
        self.inspector().status().unwrap()
    }
}

impl Deref for Sandbox {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        &self.queue
    }
}

/// A record's message, or `<cause count tag>`.
pub fn word(entry: Entry<'_>) -> String {
    match entry {
        Entry::Record(record) => String::from_utf8_lossy(record.message()).into(),
        Entry::Loss(loss) => {
            format!("<{} {} {}>", loss.cause().name(), loss.count(), loss.origin().tag().escape_ascii())
        }
    }
}

pub fn words(batch: &Batch<'_>) -> Vec<String> {
    batch.iter().map(word).collect()
}

/// Takes and acknowledges everything.
pub fn drain(consumer: &mut Consumer) -> Vec<String> {
    let limit = all().before(consumer.mark().unwrap());
    let mut seen = Vec::new();
    loop {
        let batch = consumer.take(limit).unwrap();
        if batch.is_empty() {
            return seen;
        }
        seen.extend(words(&batch));
        batch.ack();
    }
}
