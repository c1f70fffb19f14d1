//! Carrying out the steps of a plan, and keeping the ledgers meanwhile.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;
use shmq_figures::sink_table::{SinkFigures, State};

use crate::config::Config;
use crate::daemon::{Answer, Daemon};
use crate::destination::Destination;
use crate::ledger::{Effects, Ledger};
use crate::plan::{Chore, Moment, Plan, Step};
use crate::record::{PRODUCER, Series};
use crate::settings::Settings;
use crate::site::Site;
use crate::source::Source;
use crate::swarm::Fault;
use crate::totals::Totals;
use crate::tripwire::Tripwire;

/// Enough to have every tag, so that a write is to several files.
const RECORDS_TO_WRITE: u64 = 15;

pub struct Sink {
    pub queue: usize,
    pub destination: Destination,
    pub ledger: Ledger,
}

/// The fields are dropped in this order: the daemon before its collectors, and the folder last.
pub struct Episode<'a> {
    pub daemon: Daemon,
    pub sinks: Vec<Sink>,
    pub sources: Vec<Source>,
    /// For each queue.
    pub effects: Vec<Effects>,
    /// The totals that neither the daemon nor the sources keep.
    pub tally: Totals,
    /// The configuration that the daemon has last accepted.
    pub config: Config,
    /// What is wrong.
    pub findings: Vec<String>,
    pub plan: &'a Plan,
    pub settings: &'a Settings,
    pub site: Site,
}

impl<'a> Episode<'a> {
    pub fn new(plan: &'a Plan, settings: &'a Settings) -> Self {
        let site = Site::default();
        let config = plan.first.clone();
        let series =
            |queue| Series { queue, padding: plan.padding, has_secrets: plan.swarm.has_any(&[Fault::Transforms]) };
        let daemon = Daemon::new(&site, settings, plan.swarm.has_any(&[Fault::Threads]));
        daemon.note(format_args!(
            "records of up to {} bytes; stop_timeout {:?} ms",
            plan.padding, config.stop_timeout_ms
        ));
        let mut sinks = Vec::new();
        for (at, sink) in config.sinks.iter().enumerate() {
            daemon.note(format_args!("s{at} of q{} is a {:?}", sink.queue, sink.kind));
            let destination = Destination::new(&site, at, sink.kind, series(sink.queue));
            sinks.push(Sink { queue: sink.queue, destination, ledger: Ledger::default() });
        }
        let queues = config.queues.iter().enumerate();
        let mut sources: Vec<_> = queues.map(|(at, queue)| Source::create(&site, series(at), queue.size_mib)).collect();
        if config.has_logs {
            let mut rng = Rng::with_seed(plan.seed);
            sources.iter_mut().for_each(|source| source.add_logs(&site, &mut rng));
        }
        let (effects, tally) = (sources.iter().map(|_| Effects::default()).collect(), Totals::default());
        Self { daemon, sinks, sources, effects, tally, config, findings: Vec::new(), plan, settings, site }
    }

    pub fn totals(&self) -> Totals {
        let records = self.sources.iter().map(Source::produced).sum();
        let lines = self.sources.iter().map(Source::records).sum::<u64>() - records;
        let mut totals = Totals { records, lines, ..self.daemon.totals };
        totals += self.tally;
        totals
    }

    /// The sink's row in `shmq stat`.
    pub fn row(&self, sink: &Sink) -> Option<SinkFigures> {
        let name = sink.destination.name();
        self.sources[sink.queue].sample().sinks.into_iter().find(|row| row.name == name)
    }

    pub fn take(&mut self, step: &Step) -> Result<(), String> {
        self.daemon.note(step);
        match step {
            Step::Append(records) => self.append(*records),
            Step::Logs(chores) => self.tally.rotations += self.tend_logs(chores),
            Step::Pause(pause) => thread::sleep(*pause),
            Step::Reload(config) => self.reload(config)?,
            Step::Restart { while_down, config } => {
                self.daemon.totals.restarts += u64::from(self.daemon.is_running()?);
                self.daemon.stop()?;
                self.tally.rotations_while_down += self.tend_logs(while_down);
                self.start(config)?;
            }
            Step::Kill { moment, delay, while_down, config } => {
                self.kill(*moment, *delay, config)?;
                self.tally.rotations_while_down += self.tend_logs(while_down);
                self.start(config)?;
            }
            Step::Collector { sink, behaviour } => {
                self.sinks[*sink].destination.collector().unwrap().behave(*behaviour)
            }
            Step::Lower(limit) => self.daemon.lower(*limit),
            Step::LiftLimits | Step::Rest => self.daemon.lift_limits(),
        }
        Ok(())
    }

    fn append(&mut self, records: u64) {
        // After a late answer, a sink's row shows that its queue has reached the new configuration.
        for at in 0..self.sinks.len() {
            let is_awaited = self.config.has(at) && !self.sinks[at].ledger.owed.is_open();
            if is_awaited && self.row(&self.sinks[at]).is_some_and(|row| row.state != State::Removed) {
                self.confirm(at, !self.sinks[at].ledger.was_best_effort);
            }
        }
        self.sources.iter_mut().for_each(|source| source.append(records));
        let spans =
            self.sources.iter().map(|source| format!("{}..{}", source.acknowledged()[PRODUCER], source.produced()));
        self.daemon.note(format_args!("  the queues hold {}", spans.collect::<Vec<_>>().join(", ")));
    }

    /// Returns how many rotations it has made.
    fn tend_logs(&mut self, chores: &[Chore]) -> u64 {
        let mut rotations = 0;
        for (queue, source) in self.sources.iter_mut().enumerate().filter(|_| !chores.is_empty()) {
            for chore in chores {
                match *chore {
                    Chore::Write(pieces) => source.write(pieces),
                    Chore::Rotate { is_cri, rotation } if source.rotate(is_cri, rotation) => {
                        rotations += 1;
                        self.daemon.note(format_args!("  q{queue}: {chore:?} at {:?}", source.accepted));
                    }
                    Chore::Rotate { .. } => {}
                }
            }
        }
        rotations
    }

    /// Writes the configuration's file, having closed the spans that it ends.
    fn offer(&mut self, config: &Config) {
        for (at, queue) in config.enabled_queues() {
            self.effects[at].offer(queue.transforms, self.sources[at].acknowledged());
        }
        for (Sink { queue, ledger, .. }, offered) in self.sinks.iter_mut().zip(&config.sinks) {
            // A queue that leaves the configuration is drained into the sinks that it had.
            if !config.queues[*queue].is_enabled {
                continue;
            }
            ledger.was_removed |= !offered.is_enabled;
            ledger.was_best_effort |= offered.is_enabled && offered.is_best_effort;
            if !offered.is_enabled || offered.is_best_effort {
                let acknowledged = self.sources[*queue].acknowledged();
                ledger.guaranteed.close(acknowledged);
                if !offered.is_enabled {
                    ledger.owed.close(acknowledged);
                }
            }
        }
        self.daemon.configure(&config.to_toml(!self.settings.is_legacy, |sink| self.sinks[sink].destination.keys()));
    }

    /// Opens the spans of a sink that is in force.
    fn confirm(&mut self, sink: usize, is_guaranteed: bool) {
        let Sink { queue, ledger, .. } = &mut self.sinks[sink];
        ledger.owed.open(self.sources[*queue].accepted);
        if is_guaranteed {
            ledger.guaranteed.open(self.sources[*queue].accepted);
        }
    }

    fn put_in_force(&mut self, config: &Config) {
        self.config = config.clone();
        for (at, queue) in config.enabled_queues() {
            self.effects[at].confirm(queue.transforms, self.sources[at].accepted);
        }
        for sink in (0..self.sinks.len()).filter(|&sink| config.has(sink)) {
            self.confirm(sink, !config.sinks[sink].is_best_effort);
        }
    }

    /// If the limits keep it from starting, they are lifted.
    pub fn start(&mut self, config: &Config) -> Result<(), String> {
        self.offer(config);
        while self.daemon.start()? == Answer::Exited {
            self.daemon.note("lift the limits, and start again");
            self.daemon.lift_limits();
        }
        self.put_in_force(config);
        Ok(())
    }

    /// Starts the daemon instead if a limit has ended it.
    pub fn reload(&mut self, config: &Config) -> Result<(), String> {
        if !self.daemon.is_running()? {
            return self.start(config);
        }
        self.offer(config);
        match self.daemon.reload()? {
            Answer::InForce => self.put_in_force(config),
            Answer::Late => self.config = config.clone(),
            Answer::Refused => {}
            Answer::Exited => self.start(config)?,
        }
        Ok(())
    }

    fn kill(&mut self, moment: Moment, delay: Duration, config: &Config) -> Result<(), String> {
        match moment {
            Moment::Serving => {}
            Moment::Writing => {
                let tripwire = Tripwire::across(self.sinks.iter().flat_map(|sink| sink.destination.files()));
                self.sources.iter_mut().for_each(|source| source.append(RECORDS_TO_WRITE));
                self.tally.kills_at_writes += u64::from(tripwire.wait());
                return self.daemon.kill(false);
            }
            Moment::Reloading => {
                self.offer(config);
                self.daemon.signal(Signal::SIGHUP);
            }
            Moment::Stopping => self.daemon.signal(Signal::SIGTERM),
            Moment::Starting => {
                self.daemon.kill(false)?;
                self.offer(config);
                self.daemon.spawn();
            }
        }
        thread::sleep(delay);
        self.daemon.kill(matches!(moment, Moment::Stopping))
    }
}
