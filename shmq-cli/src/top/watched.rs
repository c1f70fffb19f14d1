//! One queue over time: its latest reading, and the rates since the one before.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use shmq_core::ErrorKind;

use crate::figures::{Figures, Producer};
use crate::survey::Reading;

/// More readings than a terminal has columns.
const READINGS_KEPT: usize = 1024;

/// Records, or bytes, a second.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub appended: u64,
    pub delivered: u64,
    pub dropped: u64,
    pub bytes: u64,
}

impl Rates {
    pub fn add(&mut self, more: Self) {
        self.appended = self.appended.saturating_add(more.appended);
        self.dropped = self.dropped.saturating_add(more.dropped);
    }
}

/// How badly a queue is doing. The fields count in their order.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Trouble {
    drops_a_second: u64,
    is_failing: bool,
    has_recent_drops: bool,
    is_broken: bool,
    is_nearly_full: bool,
    is_unserved: bool,
    tenths_full: u64,
    recent: u64,
    is_readable: bool,
}

pub struct Watched {
    pub reading: Reading,
    /// The latest first.
    pub rate_history: VecDeque<Rates>,
    /// By lane.
    pub producer_rates: HashMap<u32, Rates>,
    /// The empty tag stands for the rest.
    pub tag_rates: HashMap<Vec<u8>, Rates>,
    /// Appends, in the order of `by_level`.
    pub level_rates: Vec<u64>,
}

/// Any movement shows as 1 at least.
fn rate(now: u64, before: u64, elapsed: Duration) -> u64 {
    match now.saturating_sub(before) {
        0 => 0,
        count => ((count as f64 / elapsed.as_secs_f64()).round() as u64).max(1),
    }
}

impl Watched {
    pub fn after(earlier: Option<Self>, reading: Reading, elapsed: Duration) -> Self {
        let mut watched = Self {
            reading,
            rate_history: VecDeque::new(),
            producer_rates: HashMap::new(),
            tag_rates: HashMap::new(),
            level_rates: Vec::new(),
        };
        if let Some(Self { reading: Reading::Read(before), rate_history, .. }) = earlier {
            watched.rate_history = rate_history;
            watched.measure(&before, elapsed);
            watched.measure_tags(&before, elapsed);
        }
        watched
    }

    fn measure(&mut self, before: &Figures, elapsed: Duration) {
        let Ok(now) = self.reading.figures() else { return };
        self.rate_history.truncate(READINGS_KEPT);
        self.rate_history.push_front(Rates {
            appended: rate(now.appended, before.appended, elapsed),
            delivered: rate(now.delivered, before.delivered, elapsed),
            dropped: rate(now.dropped, before.dropped, elapsed),
            ..Rates::default()
        });
        let key = |producer: &Producer| (producer.lane, producer.origin.pid(), producer.origin.tid());
        let known: HashMap<_, _> = before.producers.iter().map(|was| (key(was), (was.appended, was.dropped))).collect();
        for producer in &now.producers {
            let (appended, dropped) = known.get(&key(producer)).copied().unwrap_or_default();
            let appended = rate(producer.appended, appended, elapsed);
            let dropped = rate(producer.dropped, dropped, elapsed);
            self.producer_rates.insert(producer.lane, Rates { appended, dropped, ..Rates::default() });
        }
        let levels = now.traffic.by_level.iter().zip(&before.traffic.by_level);
        self.level_rates = levels.map(|(now, was)| rate(now.appended, was.appended, elapsed)).collect();
    }

    fn measure_tags(&mut self, before: &Figures, elapsed: Duration) {
        let Ok(now) = self.reading.figures() else { return };
        let of_queue = self.rates();
        let known: HashMap<_, _> = before.traffic.by_tag.iter().map(|was| (&was.tag, was)).collect();
        for tag in &now.traffic.by_tag {
            let was = known.get(&tag.tag).map_or([0; 3], |was| [was.appended, was.dropped, was.bytes]);
            // A tag's totals also rise when figures move between it and the rest.
            let rates = Rates {
                appended: rate(tag.appended, was[0], elapsed).min(of_queue.appended),
                dropped: rate(tag.dropped, was[1], elapsed).min(of_queue.dropped),
                bytes: rate(tag.bytes, was[2], elapsed),
                ..Rates::default()
            };
            self.tag_rates.insert(tag.tag.clone(), rates);
        }
        if self.tag_rates.get(&b""[..]).is_some_and(|rest| rest.appended != 0 || rest.dropped != 0) {
            self.estimate_uncounted_tags();
        }
    }

    /// Beside a consumer that does not count, producers' own figures still tell a part of their tags' rates.
    fn estimate_uncounted_tags(&mut self) {
        let Ok(now) = self.reading.figures() else { return };
        let mut of_producers = HashMap::<&[u8], Rates>::new();
        for producer in now.producers.iter().filter(|producer| !producer.origin.tag().is_empty()) {
            let rates = self.producer_rates.get(&producer.lane).copied().unwrap_or_default();
            of_producers.entry(producer.origin.tag()).or_default().add(rates);
        }
        for (tag, least) in of_producers {
            let rates = self.tag_rates.entry(tag.into()).or_default();
            rates.appended = rates.appended.max(least.appended);
            rates.dropped = rates.dropped.max(least.dropped);
        }
        let of_queue = self.rates();
        let mut named = Rates::default();
        for (_, &rates) in self.tag_rates.iter().filter(|(tag, _)| !tag.is_empty()) {
            named.add(rates);
        }
        let rest = self.tag_rates.entry(Vec::new()).or_default();
        rest.appended = rest.appended.min(of_queue.appended.saturating_sub(named.appended));
        rest.dropped = rest.dropped.min(of_queue.dropped.saturating_sub(named.dropped));
    }

    pub fn rates(&self) -> Rates {
        self.rate_history.front().copied().unwrap_or_default()
    }

    pub fn trouble(&self) -> Trouble {
        let queue = match self.reading.figures() {
            Ok(queue) => queue,
            Err(error) => {
                return Trouble { is_broken: error.kind() != ErrorKind::PermissionDenied, ..Trouble::default() };
            }
        };
        let tags = &queue.traffic.by_tag;
        Trouble {
            drops_a_second: self.rates().dropped,
            is_failing: queue.consumer.is_some() && !queue.consumer_errors.is_empty(),
            has_recent_drops: tags.iter().any(|tag| tag.has_recent_drops),
            is_broken: false,
            is_nearly_full: queue.is_nearly_full(),
            is_unserved: queue.consumer.is_none() && queue.pending != 0,
            tenths_full: (queue.fill() * 10.0) as u64,
            recent: tags.iter().fold(0, |sum, tag| sum.saturating_add(tag.recent)),
            is_readable: true,
        }
    }
}
