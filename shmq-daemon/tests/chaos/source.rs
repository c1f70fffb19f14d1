//! One queue, with its only producer and its logs. Each strand's records are numbered as they are accepted, and leave in
//! that order. A log's record counts as accepted once its last byte is written.

use std::time::Duration;

use fastrand::Rng;
use shmq_core::{AppendError, Inspector, Level, Options, Producer, Queue, WhenFull};
use shmq_figures::metrics::Sample;

use crate::logs::{Log, Rotation};
use crate::record::{PRODUCER, Position, START, Series, tag_of};
use crate::site::Site;
use crate::transforms::{OWN_TIME, SECRET};

pub struct Source {
    series: Series,
    producer: Producer,
    inspector: Inspector,
    /// The plain one and the container's, or none.
    logs: Vec<Log>,
    /// The number of each strand's next record.
    pub accepted: Position,
}

impl Source {
    pub fn create(site: &Site, series: Series, size_mib: u64) -> Self {
        let path = site.path(&format!("q{}", series.queue));
        let queue = Queue::create(&path, &Options::new().size(size_mib << 20)).unwrap();
        Self {
            series,
            producer: queue.producer(tag_of(0)).unwrap(),
            inspector: Inspector::open(path).unwrap(),
            logs: Vec::new(),
            accepted: START,
        }
    }

    pub fn add_logs(&mut self, site: &Site, rng: &mut Rng) {
        self.logs.extend([false, true].map(|is_cri| Log::create(site, self.series, is_cri, rng.fork())));
    }

    /// Appends this many records, or as many as there is room for.
    pub fn append(&mut self, records: u64) {
        let time = format!("{OWN_TIME}Z");
        let fields = [("password", SECRET.as_bytes()), ("time", time.as_bytes())];
        let fields = if self.series.has_secrets { &fields[..] } else { &[] };
        for number in self.produced()..self.produced() + records {
            if self.producer.tag() != tag_of(number).as_bytes() {
                self.producer.set_tag(tag_of(number)).unwrap();
            }
            let message = self.series.message(number);
            let record = shmq_core::Log::new(Level::Info, &message).with_fields(fields);
            match self.producer.append_all([record], WhenFull::KeepAfter(Duration::ZERO)) {
                Ok(()) => self.accepted[PRODUCER] += 1,
                Err(AppendError::Full) => return,
                Err(error) => panic!("cannot append: {error}"),
            }
        }
    }

    /// Writes this many pieces to each log.
    pub fn write(&mut self, pieces: u64) {
        self.logs.iter_mut().for_each(|log| log.write(pieces, &mut self.accepted));
    }

    pub fn finish_lines(&mut self) {
        self.logs.iter_mut().for_each(|log| log.finish_lines(&mut self.accepted));
    }

    /// Tells whether it has done so. An input does not read what was rotated before its first look, so until it has
    /// appended a line, the logs stay as they are.
    pub fn rotate(&mut self, is_cri: bool, rotation: Rotation) -> bool {
        let is_watched = self.inspector.status().unwrap().appended > self.produced();
        is_watched && self.logs[usize::from(is_cri)].rotate(rotation, &mut self.accepted)
    }

    /// How many records the producer has appended.
    pub fn produced(&self) -> u64 {
        self.accepted[PRODUCER]
    }

    /// How many records all strands have.
    pub fn records(&self) -> u64 {
        self.accepted.iter().zip(START).map(|(next, first)| next - first).sum()
    }

    /// How many of the producer's records, and how many of the logs', have yet to leave the queue.
    pub fn outstanding(&self) -> (u64, u64) {
        let status = self.inspector.status().unwrap();
        let own = status.producers.iter().find(|lane| lane.origin.pid() == std::process::id()).unwrap();
        (own.pending, (self.records() - own.pending).saturating_sub(status.delivered))
    }

    /// Every record below these numbers has left the queue. The queue does not tell whose the outstanding lines are, so
    /// each strand is taken to have them all.
    pub fn acknowledged(&self) -> Position {
        let (records, lines) = self.outstanding();
        std::array::from_fn(|strand| {
            self.accepted[strand].saturating_sub(if strand == PRODUCER { records } else { lines }).max(START[strand])
        })
    }

    /// What `shmq stat` shows.
    pub fn sample(&self) -> Sample {
        Sample::of(&self.inspector).unwrap()
    }
}
