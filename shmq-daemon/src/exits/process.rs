//! One producer process: whether it still is one, and if it has ended, how.

use std::time::{Duration, Instant};

use shmq_core::Origin;
use shmq_core::internal::{Exit, ProcessId, Sighting, Tenancies, Tenancy, Tenure};

use super::pidfd::Pidfd;

/// A parent that waits for its child has reaped it by then. One that is just starting a command has claimed it.
const SETTLING: Duration = Duration::from_millis(100);
/// A process that outlives its lease for this long has called exec.
const EXEC_GRACE: Duration = Duration::from_secs(1);
/// How long a status that only the reaping will show is waited for.
const REAPING: Duration = Duration::from_secs(3);
const OVERDUE: Duration = Duration::from_secs(5);

pub(super) enum Verdict {
    Runs,
    /// It has no lease, and it is too early to say more.
    Undecided,
    /// It is no producer any more, and there is nothing to say.
    Left,
    Ended(Exit),
}

pub(super) struct Process {
    id: ProcessId,
    /// As of its arrival.
    pub(super) origin: Origin,
    /// Whether its lanes say when it leaves in order.
    leaves_marks: bool,
    pub(super) pidfd: Option<Pidfd>,
    /// Whether that has said that it has exited.
    pub(super) has_exited: bool,
    /// When it was first found without a lease.
    missing_since: Option<Instant>,
}

impl Process {
    pub(super) fn new(lane: &Tenancy) -> Self {
        Self {
            id: lane.process,
            origin: lane.origin,
            leaves_marks: lane.tenure() != Tenure::Unmarked,
            pidfd: None,
            has_exited: false,
            missing_since: None,
        }
    }

    /// Whether nothing has been seen that calls for a closer look.
    pub(super) fn seems_well(&self) -> bool {
        !self.has_exited && self.missing_since.is_none()
    }

    /// Whether it was found without a lease so long ago that its report should wait for nobody else.
    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.missing_since.is_some_and(|since| now - since > OVERDUE)
    }

    /// Tries to get a pidfd, and tells whether that is new.
    pub(super) fn follow(&mut self, lanes: &[Tenancy], tenancies: &Tenancies) -> bool {
        if self.pidfd.is_some() || self.missing_since.is_some() || !tenancies.is_in_sight(self.id) {
            return false;
        }
        // The pid may have been reused, so the pidfd counts only if its process is seen afterwards to be the right one.
        self.pidfd = Pidfd::open(self.id.pid()).filter(|_| {
            let has_lease = has_lease(lanes, tenancies);
            match tenancies.sight(self.id, has_lease) {
                Sighting::Running | Sighting::Ending(_) => true,
                Sighting::Unverified => has_lease,
                Sighting::Gone | Sighting::OutOfSight => false,
            }
        });
        self.pidfd.is_some()
    }

    /// `lanes` are those that still name it, read after `has_exited` was set. With `is_last` it waits for no better answer.
    pub(super) fn judge(&mut self, lanes: &[Tenancy], tenancies: &Tenancies, now: Instant, is_last: bool) -> Verdict {
        if lanes.is_empty() && self.leaves_marks {
            return Verdict::Left;
        }
        let has_lease = !self.has_exited && has_lease(lanes, tenancies);
        let sighting =
            if has_lease && self.pidfd.is_some() { Sighting::Running } else { tenancies.sight(self.id, has_lease) };
        let is_alive = sighting == Sighting::Running || self.pidfd.is_some() && !self.has_exited;
        // A family's lease outlasts its members, and an exit handler may close the queue long before the end.
        if has_lease && !matches!(sighting, Sighting::Gone | Sighting::Ending(Some(_)))
            || is_alive && lanes.iter().any(|lane| matches!(lane.tenure(), Tenure::Exiting(_)))
        {
            self.missing_since = None;
            return Verdict::Runs;
        }
        let waited = now - *self.missing_since.get_or_insert(now);
        // This comes after the sighting, so that a process that is reaped in between has its status.
        if let Some(exit) = self.pidfd.as_ref().and_then(Pidfd::exit) {
            return Verdict::Ended(exit);
        }
        let is_within = |period| waited < period && !is_last;
        match sighting {
            // A panic that has closed its producers may be about to end it.
            Sighting::Running if lanes.iter().all(|lane| lane.tenure() != Tenure::Unwound) => Verdict::Left,
            Sighting::Running | Sighting::Unverified if is_alive => {
                if waited < EXEC_GRACE {
                    Verdict::Undecided
                } else {
                    Verdict::Left
                }
            }
            _ if is_within(SETTLING) => Verdict::Undecided,
            Sighting::Ending(Some(exit)) => Verdict::Ended(exit),
            Sighting::Ending(None) | Sighting::Unverified if self.pidfd.is_some() && is_within(REAPING) => {
                Verdict::Undecided
            }
            _ => verdict_of_marks(lanes),
        }
    }
}

fn has_lease(lanes: &[Tenancy], tenancies: &Tenancies) -> bool {
    lanes.iter().any(|lane| tenancies.is_held(lane))
}

/// What the lanes of a process that has gone say by themselves.
fn verdict_of_marks(lanes: &[Tenancy]) -> Verdict {
    let status = lanes.iter().find_map(|lane| match lane.tenure() {
        Tenure::Exiting(status) => Some(status),
        _ => None,
    });
    match status {
        Some(status) => Verdict::Ended(Exit::Status(status)),
        None if lanes.iter().any(|lane| lane.tenure().is_active()) => Verdict::Ended(Exit::Unknown),
        None => Verdict::Left,
    }
}
