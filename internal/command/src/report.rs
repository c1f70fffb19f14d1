//! Saying in the queue how a command has ended.

use std::time::Duration;

use anyhow::{Context, Result};
use shmq_core::internal::{Exit, ProcessId, Proxy, Reporting, Sender, Tenancies, Tenancy, Tenure, report_exit};
use shmq_core::{Queue, WhenFull};

/// A full queue holds the wrapper's exit up for this long at most. The report is then counted as dropped.
const PATIENCE: Duration = Duration::from_secs(2);

/// The report that is owed of a command.
///
/// shmqd leaves a process unreported while a lane relays its pid. So the command gets one report, after its
/// last captured line, even if it is a producer itself.
pub struct ExitReport {
    tenancies: Tenancies,
    proxy: Proxy,
    command: Option<ProcessId>,
}

impl ExitReport {
    /// Takes a lane of `queue`. The report has `tag`, unless the command has appended under one of its own.
    pub fn new(queue: &Queue, tag: &[u8]) -> Result<Self> {
        let tenancies = Tenancies::of(queue).context("cannot open the queue to report the command's end")?;
        Ok(Self { tenancies, proxy: Proxy::new(queue.producer(tag)?), command: None })
    }

    /// For a command that has been started, and not yet reaped.
    pub fn set_command(&mut self, pid: u32) {
        self.proxy.producer().set_pid(pid);
        self.command = Some(self.tenancies.identify_child(pid));
    }

    /// Has the report go to `queue`, which has replaced the first. If that has no lane for it, the old one still serves.
    pub fn move_to(&mut self, queue: &Queue) {
        if let Ok(mut new) = Self::new(queue, self.proxy.producer().tag()) {
            self.command.iter().for_each(|command| new.proxy.producer().set_pid(command.pid()));
            *self = Self { command: self.command, ..new };
        }
    }

    /// Appends the report, unless the command has succeeded. `note` hears if the queue has no room for it.
    pub fn send(&mut self, exit: Exit, note: fn(std::fmt::Arguments)) {
        let Some(command) = self.command else { return };
        let mut lanes: Vec<_> = self.tenancies.all().filter(|lane| lane.process.may_be(command)).collect();
        let own_tag = self.proxy.producer().tag().to_vec();
        let (uid, tag) = match lanes.first() {
            Some(lane) => (lane.origin.uid(), lane.origin.tag()),
            None => (nix::unistd::geteuid().as_raw(), &own_tag[..]),
        };
        let sender = Sender { pid: command.pid(), uid, tag };
        // shmqd waits only so long for the last lines.
        let is_reported =
            lanes.iter().any(|lane| lane.process == command && matches!(lane.tenure(), Tenure::Ended(..)));
        if is_reported {
            return;
        }
        if !exit.is_clean() && report_exit(&mut self.proxy, sender, exit, WhenFull::DropAfter(PATIENCE)).is_err() {
            note(format_args!("dropped the report of the command's end: the queue was full"));
        }
        // The lanes that have relayed its lines show the end too. They come last, as they keep shmqd from reporting it.
        let is_shown = self.tenancies.mark_end(&mut lanes, exit, Reporting::Shown).is_some();
        let is_relay = |lane: &Tenancy| self.tenancies.is_own(lane) && lane.origin.pid() == command.pid();
        let mut relays: Vec<_> = self.tenancies.all().filter(is_relay).collect();
        self.tenancies.mark_end(&mut relays, exit, if is_shown { Reporting::Done } else { Reporting::Shown });
    }
}
