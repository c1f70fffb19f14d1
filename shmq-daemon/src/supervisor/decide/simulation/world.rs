//! Queues, buffers and sinks as lists of numbers, and what can happen to them from outside.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::Verdict;
use super::threads::Thread;
use crate::supervisor::decide::{Event, News, Part, Plan, QueuePlan, Rule, Supervisor, TaskId, Time};

pub const QUEUES: usize = 2;
pub const SINKS: usize = 3;

/// The serial number of its queue's file, and its own.
pub type Record = (u32, u32);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Health {
    #[default]
    Good,
    Failing,
    /// A call does not return until it is interrupted.
    Hanging,
    /// A call takes nearly as long as a stop waits for one.
    Slow,
}

#[derive(Clone)]
pub struct QueueConfig {
    /// The room of the buffer that each asks for, or 0.
    pub sinks: BTreeMap<usize, usize>,
    pub has_input: bool,
}

#[derive(Default)]
pub struct QueueFile {
    pub serial: u32,
    pub pending: VecDeque<Record>,
    /// How many of those each sink has.
    pub settled: [usize; SINKS],
    /// The relay that may have a sink's next record, after a kill.
    pub mid_write: BTreeMap<usize, u32>,
    pub is_open: bool,
}

pub struct Relay {
    pub serial: u32,
    pub room: usize,
    pub records: VecDeque<Record>,
    pub is_open: bool,
}

#[derive(Default)]
pub struct Sink {
    pub health: Health,
    /// Whether its last call has failed.
    pub has_failed: bool,
    /// When it last took a record.
    pub taken_at: Time,
    pub relays: VecDeque<Relay>,
    pub prepared: Option<usize>,
    /// What the daemon's buffer for it was last told to have, while there is one.
    pub wanted: Option<usize>,
    pub has_failed_to_open: bool,
    pub delivered: Vec<Record>,
    pub owed: usize,
}

#[derive(Default)]
pub struct Queue {
    pub config: Option<QueueConfig>,
    /// By the number of their task. The last is at the queue's path.
    pub files: BTreeMap<u32, QueueFile>,
    pub sinks: [Sink; SINKS],
    /// Whether the running daemon has opened it.
    pub is_known: bool,
    /// Whether the running daemon found an interrupted write.
    pub had_mid_write: bool,
    /// Records that wait at its input.
    pub datagrams: usize,
    /// The dumps that are to be written.
    pub dumps: usize,
    pub has_dump_task: bool,
}

impl Queue {
    pub fn backlog_of(&self, sink: usize) -> usize {
        let in_queue = self.files.values().map(|file| file.pending.len() - file.settled[sink]);
        in_queue.chain(self.sinks[sink].relays.iter().map(|relay| relay.records.len())).sum()
    }

    pub fn is_outdated(&self, sink: usize) -> bool {
        self.sinks[sink].wanted != Some(self.sinks[sink].relays.back().map_or(0, |relay| relay.room))
    }

    pub fn is_drained(&self) -> bool {
        self.datagrams + self.dumps == 0 && (0..SINKS).all(|sink| self.backlog_of(sink) == 0 && !self.is_outdated(sink))
    }
}

pub struct World {
    pub random: fastrand::Rng,
    pub now: Time,
    pub supervisor: Supervisor,
    pub queues: [Queue; QUEUES],
    pub threads: BTreeMap<TaskId, Thread>,
    /// The tasks that have failed and not run since, and those of which that shows.
    pub failures: BTreeSet<TaskId>,
    pub shown: BTreeSet<TaskId>,
    /// How many actions of 100 fail.
    pub fault_rate: u32,
    pub is_stopping: bool,
    serial: u32,
}

impl World {
    pub fn new(seed: u64, dropped_rule: Option<Rule>) -> Self {
        let (now, supervisor, queues, threads, failures, shown) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        let mut world = Self {
            random,
            now,
            supervisor,
            queues,
            threads,
            failures,
            shown,
            fault_rate: 0,
            is_stopping: false,
            serial: 0,
        };
        world.supervisor.circumstances.dropped_rule = dropped_rule;
        for queue in 0..QUEUES {
            let serial = world.next_serial();
            world.queues[queue].files.insert(0, QueueFile { serial, ..QueueFile::default() });
        }
        world.reload();
        world
    }

    pub fn next_serial(&mut self) -> u32 {
        self.serial += 1;
        self.serial
    }

    pub fn tell(&mut self, event: Event) {
        self.supervisor.observe(event, self.now);
    }

    pub fn tell_of(&mut self, queue: usize, part: Part, news: News) {
        self.tell(Event::Of(TaskId { queue: queue as u64, part }, news));
    }

    pub fn random_health(&mut self) -> Health {
        [Health::Good, Health::Good, Health::Failing, Health::Hanging, Health::Slow][self.random.usize(..5)]
    }

    pub fn append(&mut self, queue: usize) {
        let number = self.next_serial();
        let mut file = self.queues[queue].files.last_entry().expect("a queue has a file");
        let serial = file.get().serial;
        file.get_mut().pending.push_back((serial, number));
    }

    pub fn produce(&mut self, queue: usize) {
        (0..self.random.usize(1..4)).for_each(|_| self.append(queue));
        let queue = &mut self.queues[queue];
        queue.datagrams += usize::from(queue.config.as_ref().is_some_and(|config| config.has_input));
        queue.dumps += usize::from(queue.has_dump_task && self.random.u32(..4) == 0);
    }

    pub fn reload(&mut self) {
        let (queue, random) = (self.random.usize(..QUEUES), &mut self.random);
        let mut sinks: BTreeMap<_, _> = (0..SINKS).map(|sink| (sink, [0, 0, 2, 5][random.usize(..4)])).collect();
        (0..random.usize(..SINKS)).for_each(|_| _ = sinks.remove(&random.usize(..SINKS)));
        self.queues[queue].config = (random.u32(..5) > 0).then_some(QueueConfig { sinks, has_input: random.bool() });
        self.configure();
    }

    fn configure(&mut self) {
        let plan_of = |config: &QueueConfig| QueuePlan {
            inputs: Vec::from_iter(config.has_input.then_some(0)),
            sinks: config.sinks.keys().map(|&sink| sink as u64).collect(),
            has_state_dir: true,
        };
        let queues = (0..).zip(&self.queues).filter_map(|(key, queue)| Some((key, plan_of(queue.config.as_ref()?))));
        let stop_timeout = Duration::from_secs(self.random.u64(..3));
        self.tell(Event::Configured(Plan { queues: queues.collect(), stop_timeout }));
        (0..QUEUES).for_each(|queue| self.configure_buffers(queue));
    }

    pub fn configure_buffers(&mut self, queue: usize) {
        let Queue { config: Some(config), is_known: true, sinks, .. } = &mut self.queues[queue] else { return };
        for (&sink, &room) in &config.sinks {
            sinks[sink].wanted = Some(room);
            sinks[sink].prepared = None;
        }
    }

    pub fn replace_file(&mut self, queue: usize) {
        let is_configured = self.queues[queue].config.is_some();
        let Some((&number, _)) =
            self.queues[queue].files.last_key_value().filter(|(_, file)| file.is_open && is_configured)
        else {
            return;
        };
        let serial = self.next_serial();
        self.queues[queue].files.insert(number + 1, QueueFile { serial, ..QueueFile::default() });
        self.tell_of(queue, Part::Queue(number), News::Replaced);
    }

    /// The daemon forgets a queue, of which only the file at the path can be found again.
    pub fn forget(&mut self, queue: usize) {
        let queue = &mut self.queues[queue];
        let (_, file) = queue.files.pop_last().expect("a queue has a file");
        queue.files = [(0, QueueFile { is_open: false, ..file })].into();
        (queue.is_known, queue.has_dump_task, queue.dumps) = (false, false, 0);
        for sink in &mut queue.sinks {
            (sink.wanted, sink.prepared, sink.has_failed) = (None, None, false);
            sink.relays.iter_mut().for_each(|relay| relay.is_open = false);
        }
    }

    /// Kills the daemon, perhaps between an append to a relay and its commit, and starts another.
    pub fn kill(&mut self) {
        for (id, thread) in std::mem::take(&mut self.threads) {
            if self.random.bool() {
                self.append_without_commit(id, &thread);
            }
        }
        (0..QUEUES).for_each(|queue| self.forget(queue));
        self.queues.iter_mut().for_each(|queue| queue.had_mid_write = !queue.files[&0].mid_write.is_empty());
        let dropped_rule = self.supervisor.circumstances.dropped_rule;
        (self.supervisor, self.failures, self.shown, self.is_stopping) = Default::default();
        self.supervisor.circumstances.dropped_rule = dropped_rule;
        self.configure();
    }

    /// Ends all faults, and puts every queue and sink into the configuration.
    pub fn lift_faults(&mut self) -> Verdict {
        for queue in &mut self.queues {
            let room = |sink| queue.config.as_ref().and_then(|config| config.sinks.get(&sink).copied()).unwrap_or(0);
            queue.config =
                Some(QueueConfig { sinks: (0..SINKS).map(|sink| (sink, room(sink))).collect(), has_input: true });
            queue.sinks.iter_mut().for_each(|sink| sink.health = Health::Good);
        }
        self.configure();
        // Faults outlast the reload, so that it does not do the retrying.
        self.settle()?;
        self.fault_rate = 0;
        Ok(())
    }

    pub fn is_all_served(&self) -> bool {
        let is_served = |(key, queue): (u64, &Queue)| queue.config.is_none() || self.supervisor.is_serving(key);
        self.failures.is_empty() && (0..).zip(&self.queues).all(is_served)
    }
}
