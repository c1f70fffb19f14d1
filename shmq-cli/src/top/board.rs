//! What the live view knows: the latest readings, the rates between them, and what the user chose.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use clap::ValueEnum;

use crate::figures::{Figures, Producer};
use crate::survey::Reading;

/// More readings than a terminal has columns.
const HISTORY: usize = 1024;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Sort {
    Rate,
    Drops,
    Backlog,
}

/// Records a second.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub appended: u64,
    pub delivered: u64,
    pub dropped: u64,
}

/// One queue over time.
pub struct Watched {
    pub reading: Reading,
    /// The latest first.
    pub history: VecDeque<Rates>,
    /// By lane.
    producer_rates: HashMap<u32, Rates>,
}

impl Watched {
    fn after(earlier: Option<Self>, reading: Reading, elapsed: Duration) -> Self {
        let mut watched = Self { reading, history: VecDeque::new(), producer_rates: HashMap::new() };
        if let Some(Self { reading: Reading::Read(before), history, .. }) = earlier {
            watched.history = history;
            watched.measure(&before, elapsed);
        }
        watched
    }

    fn measure(&mut self, before: &Figures, elapsed: Duration) {
        let Ok(now) = self.reading.figures() else { return };
        // Any movement shows as 1 at least.
        let rate = |now: u64, before: u64| match now.saturating_sub(before) {
            0 => 0,
            count => ((count as f64 / elapsed.as_secs_f64()).round() as u64).max(1),
        };
        self.history.truncate(HISTORY);
        self.history.push_front(Rates {
            appended: rate(now.appended, before.appended),
            delivered: rate(now.delivered, before.delivered),
            dropped: rate(now.dropped, before.dropped),
        });
        let key = |producer: &Producer| (producer.lane, producer.origin.pid(), producer.origin.tid());
        let known: HashMap<_, _> = before.producers.iter().map(|was| (key(was), (was.appended, was.dropped))).collect();
        for producer in &now.producers {
            let (appended, dropped) = known.get(&key(producer)).copied().unwrap_or_default();
            let (appended, dropped) = (rate(producer.appended, appended), rate(producer.dropped, dropped));
            self.producer_rates.insert(producer.lane, Rates { appended, dropped, delivered: 0 });
        }
    }

    pub fn rates(&self) -> Rates {
        self.history.front().copied().unwrap_or_default()
    }

    pub fn producers(&self, sort: Sort) -> Vec<(&Producer, Rates)> {
        let producers = self.reading.figures().into_iter().flat_map(|queue| &queue.producers);
        let rates = |producer: &Producer| self.producer_rates.get(&producer.lane).copied().unwrap_or_default();
        let mut rows: Vec<_> = producers.map(|producer| (producer, rates(producer))).collect();
        rows.sort_by_key(|(producer, rates)| {
            let keys = match sort {
                // A flooder stays on top while the queue refuses it.
                Sort::Rate => (rates.appended.saturating_add(rates.dropped), 0),
                Sort::Drops => (rates.dropped, producer.dropped),
                Sort::Backlog => (producer.pending_bytes, producer.pending),
            };
            (Reverse((keys, producer.alive, producer.appended)), producer.lane)
        });
        rows
    }
}

pub struct Board {
    pub queues: Vec<Watched>,
    /// The queue that is shown in depth.
    pub chosen: usize,
    pub sort: Sort,
    /// The producers above the first row.
    pub scrolled: usize,
}

impl Board {
    pub fn new(sort: Sort) -> Self {
        Self { queues: Vec::new(), chosen: 0, sort, scrolled: 0 }
    }

    /// Takes in readings that were made `elapsed` after the last ones.
    pub fn update(&mut self, readings: Vec<Reading>, elapsed: Duration) {
        let chosen = self.queues.get(self.chosen).map(|queue| queue.reading.name());
        self.chosen = readings.iter().position(|reading| Some(reading.name()) == chosen).unwrap_or(0);
        let mut earlier: HashMap<_, _> =
            self.queues.drain(..).map(|queue| (queue.reading.name().to_owned(), queue)).collect();
        self.queues.extend(
            readings.into_iter().map(|reading| Watched::after(earlier.remove(reading.name()), reading, elapsed)),
        );
    }

    pub fn choose_next(&mut self, step: isize) {
        self.chosen = (self.chosen as isize + step).rem_euclid(self.queues.len().max(1) as isize) as usize;
        self.scrolled = 0;
    }
}
