//! The producer processes of one queue's file.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmq_core::Queue;
use shmq_core::internal::{Exit, ProcessId, Reporting, Tenancies, Tenancy, Tenure};

use super::process::{Process, Verdict};
use super::reporter::Reporter;
use super::waiter::{Subscription, Waiter};
use crate::mutex::lock;

/// So many of the latest ends keep their lanes, and with them their rows in `shmq stat`.
const SHOWN: usize = 16;

/// How closely to look.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Depth {
    /// At newcomers, and at processes that have given cause.
    Changes,
    /// At every lease too.
    Leases,
    /// The same, before the queue's last drain: whatever is known by now is reported.
    Last,
}

pub struct Watch {
    tenancies: Tenancies,
    subscription: Subscription,
    state: Mutex<State>,
}

struct State {
    processes: BTreeMap<ProcessId, Process>,
    arrivals_seen: u32,
    /// The lanes that are `Reporting::Shown`, the oldest first.
    shown: VecDeque<u32>,
    reporter: Reporter,
}

impl Watch {
    pub fn start(queue: &Queue, waiter: &Waiter) -> io::Result<Arc<Self>> {
        let tenancies = Tenancies::of(queue)?;
        let is_shown = |lane: &Tenancy| matches!(lane.tenure(), Tenure::Ended(_, Reporting::Shown));
        let shown = tenancies.all().filter(is_shown).map(|lane| lane.lane).collect();
        let state = State { processes: BTreeMap::new(), arrivals_seen: 0, shown, reporter: Reporter::new(queue) };
        let watch = Arc::new_cyclic(|this| Self {
            subscription: waiter.subscribe(this, tenancies.file()),
            tenancies,
            state: state.into(),
        });
        watch.look(Depth::Leases);
        Ok(watch)
    }

    /// Has the reports go to `queue`, which may be the file that has taken this one's path.
    pub fn report_to(&self, queue: &Queue) {
        lock(&self.state).reporter.destination = queue.clone();
    }

    /// For the queue's task, which a newcomer's first append wakes: only a process that is seen alive has a status.
    pub fn notice_arrivals(&self) {
        if lock(&self.state).arrivals_seen != self.tenancies.arrivals() {
            self.look(Depth::Changes);
        }
    }

    /// Makes the last reports, unless a process's end is not clear yet: it loses its lease before it has a status.
    pub fn try_finish(&self) -> bool {
        self.look(Depth::Leases);
        let is_clear = lock(&self.state).processes.is_empty();
        if is_clear {
            self.look(Depth::Last);
        }
        is_clear
    }

    /// Reports the ends that there are, and has the waiter look again if some are not clear yet.
    pub fn look(&self, depth: Depth) {
        let (state, now) = (&mut *lock(&self.state), Instant::now());
        state.arrivals_seen = self.tenancies.arrivals();
        let is_undecided = self.note_ends(state, depth, now);
        if depth == Depth::Last {
            state.reporter.hurry();
        }
        self.report_ends(state, now);
        state.reporter.finish(&self.tenancies, now, depth == Depth::Last);
        if is_undecided {
            self.subscription.look_again();
        }
    }

    /// Marks the lanes of the processes that have ended. Tells whether there may soon be more.
    fn note_ends(&self, state: &mut State, depth: Depth, now: Instant) -> bool {
        let tenancies = &self.tenancies;
        poll_pidfds(&mut state.processes);
        let mut lanes = BTreeMap::<ProcessId, Vec<Tenancy>>::new();
        for lane in tenancies.all().filter(|lane| self.may_need_report(lane, state)) {
            lanes.entry(lane.process).or_default().push(lane);
        }
        let relays: Vec<_> =
            lanes.values().flatten().filter(|lane| lane.tenure() == Tenure::Relaying).copied().collect();
        // Whoever runs a command reports it, or at least has its last lines to append first.
        let is_relayed = |id: ProcessId| {
            let relays_it = |relay: &&Tenancy| relay.origin.pid() == id.pid() && relay.process.is_beside(id);
            relays.iter().filter(relays_it).any(|relay| tenancies.is_held(relay))
        };
        let newcomers: Vec<_> = lanes.keys().copied().filter(|id| !state.processes.contains_key(id)).collect();
        state.processes.extend(newcomers.iter().map(|id| (*id, Process::new(&lanes[id][0]))));

        let mut is_undecided = false;
        state.processes.retain(|&id, process| {
            let lanes = lanes.get_mut(&id).map_or(&mut [][..], |lanes| lanes);
            if depth == Depth::Changes && process.seems_well() && !lanes.is_empty() && !newcomers.contains(&id) {
                return true;
            }
            if process.follow(lanes, tenancies) {
                self.subscription.wait_for(process.pidfd.as_ref().map(AsFd::as_fd));
            }
            match process.judge(lanes, tenancies, now, depth == Depth::Last) {
                Verdict::Runs => return true,
                Verdict::Left => lanes.iter_mut().for_each(|lane| _ = tenancies.mark(lane, Tenure::Left)),
                Verdict::Ended(exit) if !is_relayed(id) || process.is_overdue(now) => {
                    end(id, process, lanes, exit, &mut state.reporter, tenancies)
                }
                Verdict::Ended(_) | Verdict::Undecided => {
                    is_undecided = true;
                    return true;
                }
            }
            false
        });
        is_undecided
    }

    fn may_need_report(&self, lane: &Tenancy, state: &State) -> bool {
        match lane.tenure() {
            Tenure::Left | Tenure::Ended(..) => false,
            // A released producer's lane looks the same whether it was given back or taken from the dead.
            Tenure::Unmarked => self.tenancies.is_owned(lane) || state.processes.contains_key(&lane.process),
            _ => true,
        }
    }

    /// Appends the reports that lanes say are due. Those for which there is no room are left to a later look.
    fn report_ends(&self, state: &mut State, now: Instant) {
        let tenancies = &self.tenancies;
        // All are read first, as the reporter may need one of these very lanes.
        let mut lanes: Vec<_> = tenancies.all().filter(|lane| matches!(lane.tenure(), Tenure::Ended(..))).collect();
        for lane in &mut lanes {
            let Tenure::Ended(exit, Reporting::Unreported) = lane.tenure() else { continue };
            // A newcomer that is taking the lane may have put its own name there.
            if tenancies.is_changing_hands(lane) {
                continue;
            }
            if !state.reporter.report(lane.process.pid(), &lane.origin, exit, tenancies, now) {
                break;
            }
            if !tenancies.mark(lane, Tenure::Ended(exit, Reporting::Shown)) && tenancies.unreported() != 0 {
                // Whoever has taken the lane has counted the end, which has its report after all.
                tenancies.add_unreported(-1);
            }
        }
        // A command's lanes are marked by whoever ran it.
        let is_shown = |lane: &&mut Tenancy| matches!(lane.tenure(), Tenure::Ended(_, Reporting::Shown));
        let mut shown: BTreeMap<_, _> = lanes.iter_mut().filter(is_shown).map(|lane| (lane.lane, lane)).collect();
        state.shown.retain(|lane| shown.contains_key(lane));
        let newest: Vec<_> = shown.keys().copied().filter(|lane| !state.shown.contains(lane)).collect();
        state.shown.extend(newest);
        for oldest in state.shown.drain(..state.shown.len().saturating_sub(SHOWN)) {
            if let Some(lane) = shown.remove(&oldest)
                && let Tenure::Ended(exit, _) = lane.tenure()
            {
                tenancies.mark(lane, Tenure::Ended(exit, Reporting::Done));
            }
        }
    }
}

/// Notes an end in the process's lanes. A released producer may have none left to note it in.
fn end(
    id: ProcessId,
    process: &Process,
    lanes: &mut [Tenancy],
    exit: Exit,
    reporter: &mut Reporter,
    tenancies: &Tenancies,
) {
    let is_noted = || tenancies.all().any(|lane| lane.process == id && matches!(lane.tenure(), Tenure::Ended(..)));
    if !lanes.is_empty() {
        tenancies.mark_end(lanes, exit, Reporting::Unreported);
    } else if !exit.is_clean()
        && !is_noted()
        && !reporter.report(id.pid(), &process.origin, exit, tenancies, Instant::now())
    {
        reporter.count(exit, tenancies);
    }
}

/// Finds out which of `processes` have exited, with one call.
fn poll_pidfds(processes: &mut BTreeMap<ProcessId, Process>) {
    let pidfds = processes.values().filter_map(|process| process.pidfd.as_ref());
    let mut polled: Vec<_> = pidfds.map(|pidfd| PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)).collect();
    if polled.is_empty() || !poll(&mut polled, PollTimeout::ZERO).is_ok_and(|ready| ready != 0) {
        return;
    }
    let answers: Vec<_> = polled.iter().map(|pidfd| pidfd.any() == Some(true)).collect();
    for (process, has_exited) in processes.values_mut().filter(|process| process.pidfd.is_some()).zip(answers) {
        process.has_exited = has_exited;
    }
}
