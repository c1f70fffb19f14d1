//! One queue and its only producer. Records are numbered as they are accepted, and leave in that order.

use std::time::Duration;

use shmq_core::{AppendError, Inspector, Level, Log, Options, Producer, Queue, WhenFull};
use shmq_figures::metrics::Sample;

use crate::record::{Series, tag_of};
use crate::site::Site;

pub struct Source {
    series: Series,
    producer: Producer,
    inspector: Inspector,
    /// The number of the next record.
    pub accepted: u64,
}

impl Source {
    pub fn create(site: &Site, series: Series, size_mib: u64) -> Self {
        let path = site.path(&format!("q{}", series.queue));
        let queue = Queue::create(&path, &Options::new().size(size_mib << 20)).unwrap();
        Self {
            series,
            producer: queue.producer(tag_of(0)).unwrap(),
            inspector: Inspector::open(path).unwrap(),
            accepted: 0,
        }
    }

    /// Appends this many records, or as many as there is room for.
    pub fn append(&mut self, records: u64) {
        for number in self.accepted..self.accepted + records {
            if self.producer.tag() != tag_of(number).as_bytes() {
                self.producer.set_tag(tag_of(number)).unwrap();
            }
            let message = self.series.message(number);
            match self.producer.append_all([Log::new(Level::Info, &message)], WhenFull::KeepAfter(Duration::ZERO)) {
                Ok(()) => self.accepted += 1,
                Err(AppendError::Full) => return,
                Err(error) => panic!("cannot append: {error}"),
            }
        }
    }

    /// Every record below this number has left the queue.
    pub fn acknowledged(&self) -> u64 {
        self.inspector.status().unwrap().delivered
    }

    /// What `shmq stat` shows.
    pub fn sample(&self) -> Sample {
        Sample::of(&self.inspector).unwrap()
    }
}
