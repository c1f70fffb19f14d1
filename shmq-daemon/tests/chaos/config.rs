//! A configuration of the daemon, and random changes to it.
//!
//! An episode has a fixed set of queues and sinks, each known by its index. A configuration enables some of them,
//! and remembers the settings of the others for when they come back.

use std::fmt::{self, Write};

use fastrand::Rng;

use crate::logs::input_tables;
use crate::swarm::{Fault, Swarm};
use crate::transforms::Transforms;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    File { is_json: bool, is_by_tag: bool },
    Collector { timeout: &'static str },
}

#[derive(Clone)]
pub struct SinkConfig {
    pub queue: usize,
    pub kind: Kind,
    pub is_enabled: bool,
    pub is_best_effort: bool,
    /// It has no effect without a `state_dir`.
    spool_mib: Option<u32>,
    /// A queue's sinks are written in this order.
    rank: u8,
}

#[derive(Clone)]
pub struct QueueConfig {
    pub is_enabled: bool,
    pub size_mib: u64,
    history_kib: Option<u32>,
    worker: &'static str,
    /// No producer ends, so a report would be a false one. It is off with logs, whose producer is the daemon itself.
    reports_exits: bool,
    pub transforms: Transforms,
    pub reads_logs: bool,
}

#[derive(Clone)]
pub struct Config {
    pub queues: Vec<QueueConfig>,
    pub sinks: Vec<SinkConfig>,
    pub stop_timeout_ms: Option<u64>,
    /// If so, `state_dir` stays as it is: it has the places in the logs, which would else be read anew.
    pub has_logs: bool,
    state_dir: Option<&'static str>,
}

const SPOOLS_MIB: [Option<u32>; 6] = [None, None, Some(1), Some(1), Some(2), Some(64)];
const HISTORIES_KIB: [Option<u32>; 4] = [None, None, Some(64), Some(2048)];
const WORKERS: [&str; 2] = ["pool", "thread"];

pub fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl SinkConfig {
    fn random(rng: &mut Rng, queue: usize, swarm: &Swarm) -> Self {
        let kind = match rng.u8(..6) {
            0 | 1 => Kind::File { is_json: rng.bool(), is_by_tag: rng.u8(..3) == 0 },
            _ => Kind::Collector { timeout: one_of(rng, &["2s", "10s", "30s", "30s"]) },
        };
        Self {
            queue,
            kind,
            is_enabled: rng.u8(..5) > 0,
            is_best_effort: swarm.has_any(&[Fault::BestEffort]) && rng.bool(),
            spool_mib: one_of(rng, &SPOOLS_MIB).filter(|_| rng.u8(..4) > 0),
            rank: rng.u8(..),
        }
    }
}

impl Config {
    pub fn random(rng: &mut Rng, swarm: &Swarm) -> Self {
        let has_logs = swarm.has_any(&[Fault::FileInput]);
        let mut config = Self {
            queues: Vec::new(),
            sinks: Vec::new(),
            stop_timeout_ms: one_of(rng, &[None, Some(0), Some(50), Some(300)]),
            has_logs,
            state_dir: (rng.u8(..6) > 0 || has_logs).then_some("state-a"),
        };
        let queues = if swarm.has_any(&[Fault::ToggleQueue]) { rng.usize(2..=3) } else { one_of(rng, &[1, 1, 1, 2]) };
        for queue in 0..queues {
            config.queues.push(QueueConfig {
                is_enabled: queue < 2,
                size_mib: one_of(rng, &[1, 1, 2]),
                history_kib: one_of(rng, &HISTORIES_KIB).filter(|_| swarm.has_any(&[Fault::History])),
                worker: one_of(rng, &WORKERS),
                reports_exits: rng.bool() && !has_logs,
                transforms: if swarm.has_any(&[Fault::Transforms]) {
                    Transforms::random(rng)
                } else {
                    Transforms::default()
                },
                reads_logs: has_logs,
            });
            let first = config.sinks.len();
            config.sinks.extend((0..rng.usize(2..=4)).map(|_| SinkConfig::random(rng, queue, swarm)));
            config.sinks[first].is_enabled = true;
        }
        config
    }

    /// Whether the daemon is to feed this sink.
    pub fn has(&self, sink: usize) -> bool {
        self.sinks[sink].is_enabled && self.queues[self.sinks[sink].queue].is_enabled
    }

    pub fn has_buffer(&self, sink: usize) -> bool {
        self.sinks[sink].is_best_effort || self.spool_mib(sink).is_some()
    }

    fn spool_mib(&self, sink: usize) -> Option<u32> {
        self.state_dir.and(self.sinks[sink].spool_mib)
    }

    /// The enabled sinks of a queue, in their order.
    fn sinks_of(&self, queue: usize) -> Vec<usize> {
        let mut sinks: Vec<_> =
            (0..self.sinks.len()).filter(|&at| self.has(at) && self.sinks[at].queue == queue).collect();
        sinks.sort_by_key(|&at| self.sinks[at].rank);
        sinks
    }

    pub fn enabled_queues(&self) -> impl Iterator<Item = (usize, &QueueConfig)> {
        self.queues.iter().enumerate().filter(|(_, queue)| queue.is_enabled)
    }

    pub fn with_everything(mut self) -> Self {
        self.queues.iter_mut().for_each(|queue| (queue.is_enabled, queue.reads_logs) = (true, self.has_logs));
        self.sinks.iter_mut().for_each(|sink| sink.is_enabled = true);
        self
    }

    /// Makes one change to the sink `at` or its queue, unless that would leave no queue, or a queue without a sink.
    pub fn edit(&mut self, rng: &mut Rng, edit: Fault, at: usize) {
        let mut next = self.clone();
        let sink = &mut next.sinks[at];
        let queue = &mut next.queues[sink.queue];
        match edit {
            Fault::ToggleSink => sink.is_enabled ^= true,
            Fault::Retarget => next.retarget(rng, at),
            Fault::Spool => sink.spool_mib = one_of(rng, &SPOOLS_MIB),
            Fault::BestEffort => sink.is_best_effort ^= true,
            Fault::History => queue.history_kib = one_of(rng, &HISTORIES_KIB),
            Fault::ToggleQueue => queue.is_enabled ^= true,
            Fault::QueueKeys => {
                (queue.size_mib, queue.worker, sink.rank) = (rng.u64(1..=4), one_of(rng, &WORKERS), rng.u8(..));
                queue.reports_exits = rng.bool() && !self.has_logs;
            }
            Fault::Transforms => queue.transforms.edit(rng),
            // It comes back sooner than it goes.
            Fault::FileInput => queue.reads_logs = !queue.reads_logs || rng.bool(),
            Fault::StateDir if self.has_logs => {}
            Fault::StateDir => next.state_dir = one_of(rng, &[None, Some("state-a"), Some("state-b"), Some("state-c")]),
            other => unreachable!("{other:?} is no edit"),
        }
        if next.enabled_queues().count() > 0 && next.enabled_queues().all(|(at, _)| !next.sinks_of(at).is_empty()) {
            *self = next;
        }
    }

    /// Gives the settings of the sink `from` to another destination of its queue.
    fn retarget(&mut self, rng: &mut Rng, from: usize) {
        let old = self.sinks[from].clone();
        let unused =
            (0..self.sinks.len()).filter(|&at| self.sinks[at].queue == old.queue && !self.sinks[at].is_enabled);
        if let Some(to) = rng.choice(unused.collect::<Vec<_>>()) {
            self.sinks[from].is_enabled = false;
            self.sinks[to] = SinkConfig { kind: self.sinks[to].kind, is_enabled: true, ..old };
        }
    }

    /// The file's text. `keys_of` gives the keys that describe a sink's destination.
    pub fn to_toml(&self, has_new_keys: bool, keys_of: impl Fn(usize) -> String) -> String {
        let key =
            |name: &str, value: Option<String>| value.map(|value| format!("{name} = '{value}'\n")).unwrap_or_default();
        let mut text = key("state_dir", self.state_dir.map(String::from));
        text += &key("stop_timeout", self.stop_timeout_ms.filter(|_| has_new_keys).map(|ms| format!("{ms}ms")));
        for (at, QueueConfig { size_mib, history_kib, worker, reports_exits, transforms, reads_logs, .. }) in
            self.enabled_queues()
        {
            writeln!(text, "[queue.q{at}]\nsize = '{size_mib}MiB'\nworker = '{worker}'").unwrap();
            text += if *reports_exits && has_new_keys { "report_exits = true\n" } else { "" };
            text += &key("history", history_kib.map(|kib| format!("{kib}KiB")));
            text.extend(transforms.keys().into_iter().map(|key| key + "\n"));
            text.extend(reads_logs.then(|| input_tables(at)));
            for sink in self.sinks_of(at) {
                let is_best_effort = self.sinks[sink].is_best_effort;
                writeln!(text, "[[queue.q{at}.sink]]\n{}\nbest_effort = {is_best_effort}", keys_of(sink)).unwrap();
                text += &key("spool", self.spool_mib(sink).map(|mib| format!("{mib}MiB")));
            }
        }
        text
    }
}

/// `q0 (1M, pool): s1 spool=2M, s0 best-effort; state-a`
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, QueueConfig { size_mib, history_kib, worker, reports_exits, transforms, reads_logs, .. }) in
            self.enabled_queues()
        {
            let transforms: String = transforms.keys().iter().map(|key| format!(", {key}")).collect();
            let logs = if *reads_logs { ", logs" } else { "" };
            let exits = if *reports_exits { ", exits" } else { "" };
            let history = history_kib.map(|kib| format!(", history={kib}K")).unwrap_or_default();
            let describe = |sink: usize| {
                let spool = self.spool_mib(sink).map(|mib| format!(" spool={mib}M")).unwrap_or_default();
                format!("s{sink}{spool}{}", if self.sinks[sink].is_best_effort { " best-effort" } else { "" })
            };
            let sinks: Vec<_> = self.sinks_of(at).into_iter().map(describe).collect();
            write!(f, "q{at} ({size_mib}M, {worker}{history}{exits}{logs}{transforms}): {}; ", sinks.join(", "))?;
        }
        f.write_str(self.state_dir.unwrap_or("no state_dir"))
    }
}
