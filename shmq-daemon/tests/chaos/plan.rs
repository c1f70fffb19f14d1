//! An episode's steps, which depend on its seed alone.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use crate::collector::Behaviour;
use crate::config::{Config, Kind, one_of};
use crate::limits::Limit;
use crate::logs::Rotation;
use crate::swarm::{EDITS, Fault, LIMITS, OUTAGES, ROTATIONS, SIGNALS, Swarm, weighted};
use crate::totals::Totals;

const MAX_STEPS: usize = 160;
/// The short run has seeds below this.
const BRIEF_SEEDS: u64 = 32;

/// A plan ends once its steps may have waited this long for collectors.
fn max_waiting(seed: u64) -> Duration {
    Duration::from_secs(if seed < BRIEF_SEEDS { 5 } else { 30 })
}

/// What the daemon is doing when it is killed.
#[derive(Clone, Copy, Debug)]
pub enum Moment {
    Serving,
    /// It gets records, and is killed as soon as it writes to a file, whatever the delay.
    Writing,
    Reloading,
    Stopping,
    /// It is killed, started, and killed again.
    Starting,
}

/// What happens to the logs, whether the daemon runs or not.
#[derive(Clone, Copy, Debug)]
pub enum Chore {
    /// Writes this many pieces to each log.
    Write(u64),
    /// Rotates one log of each queue.
    Rotate { is_cri: bool, rotation: Rotation },
}

pub enum Step {
    /// Appends as many of these records to each queue as it takes.
    Append(u64),
    Logs(Vec<Chore>),
    Pause(Duration),
    Reload(Config),
    /// Stops the daemon with TERM, and starts it with `config`.
    Restart {
        while_down: Vec<Chore>,
        config: Config,
    },
    /// Kills it `delay` into the `moment`, and starts it with `config`.
    Kill {
        moment: Moment,
        delay: Duration,
        while_down: Vec<Chore>,
        config: Config,
    },
    Collector {
        sink: usize,
        behaviour: Behaviour,
    },
    Lower(Limit),
    LiftLimits,
    /// Lifts every fault, reloads, and waits until the configured sinks have everything.
    Rest,
}

pub struct Plan {
    pub seed: u64,
    pub swarm: Swarm,
    /// The size of the largest records.
    pub padding: usize,
    pub first: Config,
    pub steps: Vec<Step>,
    /// Whether the daemon must recover without a reload, which would restart what is stuck.
    pub recovers_unaided: bool,
}

struct Planner<'a> {
    rng: Rng,
    swarm: &'a Swarm,
    config: Config,
    /// The collectors, by their sink's index.
    collectors: Vec<(usize, Behaviour)>,
    /// The sink of the latest step that had one.
    focus: usize,
    steps: Vec<Step>,
    waiting: Duration,
}

impl Planner<'_> {
    /// From `least` to `least << doublings`, the small as likely as the large.
    fn spread(&mut self, least: u64, doublings: u32) -> u64 {
        let floor = least << self.rng.u32(..doublings);
        self.rng.u64(floor..2 * floor)
    }

    /// As often as not it is the same as before, so that a sink meets one change before it has got over another.
    fn pick_sink(&mut self) -> usize {
        if self.rng.bool() {
            self.focus = self.rng.usize(..self.config.sinks.len());
        }
        self.focus
    }

    fn append(&mut self) {
        let records = if self.rng.u8(..24) == 0 { 500 } else { self.spread(1, 6) };
        self.steps.push(Step::Append(records));
        if self.config.has_logs {
            self.steps.push(Step::Logs(vec![Chore::Write(records.div_ceil(2))]));
        }
    }

    /// Up to `most` rotations, each with writes after it or not.
    fn chores(&mut self, most: usize) -> Vec<Chore> {
        let mut chores = Vec::new();
        for _ in 0..if self.config.has_logs { self.rng.usize(..=most) } else { 0 } {
            let rotation = self.swarm.pick(&mut self.rng, ROTATIONS).map(|fault| match fault {
                Fault::Rename => Rotation::Rename,
                Fault::CopyTruncate => Rotation::CopyTruncate,
                _ => Rotation::Gzip,
            });
            chores.extend(rotation.map(|rotation| Chore::Rotate { is_cri: self.rng.bool(), rotation }));
            if self.rng.u8(..4) > 0 {
                chores.push(Chore::Write(self.spread(1, 4)));
            }
        }
        chores
    }

    fn rotate(&mut self) {
        let chores = self.chores(3);
        if !chores.is_empty() {
            self.steps.push(Step::Logs(chores));
        }
    }

    fn pause(&mut self) {
        let pause = Duration::from_millis(self.spread(1, 7));
        self.steps.push(Step::Pause(pause));
    }

    fn signal(&mut self) {
        let Some(signal) = self.swarm.pick(&mut self.rng, SIGNALS) else { return };
        self.waiting += self.longest_wait(signal);
        let edits: &[u8] = if signal == Fault::Reload { &[0, 1, 1, 1, 1, 2] } else { &[0, 0, 1] };
        for _ in 0..one_of(&mut self.rng, edits) {
            if let Some(edit) = self.swarm.pick(&mut self.rng, EDITS) {
                let sink = self.pick_sink();
                self.config.edit(&mut self.rng, edit, sink);
            }
        }
        // An idle daemon has little to lose.
        if self.rng.u8(..3) > 0 {
            self.append();
        }
        let mut config = self.config.clone();
        let step = match signal {
            Fault::Reload => Step::Reload(config),
            Fault::Restart => Step::Restart { while_down: self.chores(3), config },
            _ => {
                let moments = [
                    (Moment::Serving, 2),
                    (Moment::Writing, 2),
                    (Moment::Reloading, 1),
                    (Moment::Stopping, 1),
                    (Moment::Starting, 1),
                ];
                let moment = weighted(&mut self.rng, &moments).unwrap();
                // The next daemon must finish that write under transforms that are no longer configured.
                if matches!(moment, Moment::Writing) && self.swarm.has_any(&[Fault::Transforms]) {
                    config.queues.iter_mut().for_each(|queue| queue.transforms.edit(&mut self.rng));
                    self.config = config.clone();
                }
                let delay = Duration::from_micros(self.spread(200, 8));
                Step::Kill { moment, delay, while_down: self.chores(2), config }
            }
        };
        self.steps.push(step);
    }

    /// How long the collectors that are not well can delay the answer to `signal`.
    fn longest_wait(&self, signal: Fault) -> Duration {
        let mut configured = self.collectors.iter().filter(|(sink, _)| self.config.has(*sink));
        let holds_queue = |&(sink, behaviour): &_| behaviour == Behaviour::Hang && !self.config.has_buffer(sink);
        Duration::from_millis(match signal {
            Fault::Reload if configured.any(holds_queue) => 1500,
            Fault::Restart if configured.any(|(_, behaviour)| *behaviour != Behaviour::Well) => {
                self.config.stop_timeout_ms.unwrap_or(3000)
            }
            _ => 0,
        })
    }

    /// Mends a collector that is not well, or gives one an outage. A fault of the network touches them all.
    fn change_collector(&mut self) {
        let picked = self.pick_sink();
        let Some(&(_, before)) = self.collectors.iter().find(|(sink, _)| *sink == picked) else { return };
        let behaviour = match self.swarm.pick(&mut self.rng, OUTAGES) {
            None => return,
            Some(_) if before != Behaviour::Well && self.rng.u8(..4) > 0 => Behaviour::Well,
            Some(Fault::Slow) => Behaviour::Slow(Duration::from_millis(self.spread(5, 5))),
            Some(Fault::Hang) => Behaviour::Hang,
            Some(Fault::HangUp) => Behaviour::HangUp,
            Some(Fault::Answer400) => Behaviour::Answer(400),
            Some(Fault::Answer500) => Behaviour::Answer(500),
            Some(_) => Behaviour::Answer(503),
        };
        let touches_all = self.rng.u8(..4) == 0;
        for (sink, current) in self.collectors.iter_mut().filter(|(sink, _)| touches_all || *sink == picked) {
            *current = behaviour;
            self.steps.push(Step::Collector { sink: *sink, behaviour });
        }
        // Damage that an outage has left is looked for at its end, before a later step can mend it.
        let is_well = |&(sink, behaviour): &_| behaviour == Behaviour::Well || !self.config.has(sink);
        if behaviour == Behaviour::Well && self.collectors.iter().all(is_well) && self.rng.u8(..3) > 0 {
            self.collectors.iter_mut().for_each(|(_, behaviour)| *behaviour = Behaviour::Well);
            self.steps.push(Step::Rest);
        }
    }

    fn change_limits(&mut self) {
        let step = match self.swarm.pick(&mut self.rng, LIMITS) {
            None => return,
            Some(_) if self.rng.bool() => Step::LiftLimits,
            Some(Fault::Descriptors) => Step::Lower(Limit::Descriptors { spare: self.rng.u64(..6) }),
            Some(Fault::Memory) => Step::Lower(Limit::Memory { spare_kib: self.spread(128, 9) }),
            Some(_) => Step::Lower(Limit::Threads),
        };
        self.steps.push(step);
    }
}

impl Plan {
    pub fn of(seed: u64, without: &[Fault]) -> Self {
        let mut rng = Rng::with_seed(seed);
        let swarm = Swarm::new(&mut rng, without);
        let first = Config::random(&mut rng, &swarm);
        let padding = one_of(&mut rng, &[0, 40, 300, 3000]);
        // After a 400 the next try may be half a minute away.
        let recovers_unaided = rng.bool() && !swarm.has_any(&[Fault::Answer400]);
        let moves = [
            (Planner::append as fn(&mut _), 2),
            (Planner::pause, 2),
            (Planner::signal, 6),
            (Planner::rotate, 2),
            (Planner::change_collector, one_of(&mut rng, &[2, 4, 8])),
            (Planner::change_limits, one_of(&mut rng, &[1, 2])),
        ];
        let length = rng.usize(MAX_STEPS / 4..=MAX_STEPS);
        let collectors = (0..first.sinks.len()).filter(|&at| matches!(first.sinks[at].kind, Kind::Collector { .. }));
        let mut planner = Planner {
            rng,
            swarm: &swarm,
            config: first.clone(),
            collectors: collectors.map(|sink| (sink, Behaviour::Well)).collect(),
            steps: vec![Step::Restart { while_down: Vec::new(), config: first.clone() }],
            focus: 0,
            waiting: Duration::ZERO,
        };
        while planner.steps.len() < length && planner.waiting < max_waiting(seed) {
            weighted(&mut planner.rng, &moves).unwrap()(&mut planner);
        }
        let steps = planner.steps;
        Self { seed, swarm, padding, first, steps, recovers_unaided }
    }

    /// The reloads and kills that it has at least.
    pub fn totals(&self) -> Totals {
        let count = |is_one: fn(&&Step) -> bool| self.steps.iter().filter(is_one).count() as u64;
        Totals {
            reloads: count(|step| matches!(step, Step::Reload(_))),
            kills: count(|step| matches!(step, Step::Kill { .. })),
            ..Totals::default()
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Append(records) => write!(f, "append {records}"),
            Self::Pause(pause) => write!(f, "pause {pause:?}"),
            Self::Reload(config) => write!(f, "reload with {config}"),
            Self::Logs(chores) => write!(f, "logs: {chores:?}"),
            Self::Restart { while_down, config } => write!(f, "stop, {while_down:?}, and start with {config}"),
            Self::Kill { moment, delay, while_down, config } => {
                write!(f, "kill {delay:?} into {moment:?}, {while_down:?}, and start with {config}")
            }
            Self::Collector { sink, behaviour } => write!(f, "collector s{sink}: {behaviour:?}"),
            Self::Lower(limit) => write!(f, "limit {limit:?}"),
            Self::Rest => f.write_str("rest"),
            Self::LiftLimits => f.write_str("lift the limits"),
        }
    }
}
