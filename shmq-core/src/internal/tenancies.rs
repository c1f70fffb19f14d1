//! The processes behind a queue's lanes, for those who report how they end.

use std::fs::File;
use std::io;

use crate::layout::lane::{CHANGING_HANDS, TIDYING, UNOWNED};
use crate::layout::region::Region;
use crate::layout::tenure::{Exit, Reporting, SignalName, TenantWord, Tenure};
use crate::ownership::{ProcessId, Sighting};
use crate::producer::{Proxy, Sender};
use crate::sys::atomic::{Acquire, Relaxed, fence};
use crate::sys::lock;
use crate::{AppendError, Level, Log, Origin, Queue, Value, WhenFull};

/// One lane's latest owner, at one moment.
#[derive(Clone, Copy)]
pub struct Tenancy {
    /// The lane.
    pub lane: u32,
    /// The process that took it.
    pub process: ProcessId,
    /// What its records carry. It may be torn if the owner was just changing it.
    pub origin: Origin,
    word: TenantWord,
}

impl Tenancy {
    /// What the lane said of that owner.
    pub fn tenure(&self) -> Tenure {
        self.word.tenure()
    }
}

/// The lanes of one queue, seen as their owners.
pub struct Tenancies {
    queue: Queue,
    /// A description that holds no lock.
    file: File,
}

impl Tenancies {
    /// It keeps one descriptor.
    pub fn of(queue: &Queue) -> io::Result<Self> {
        Ok(Self { file: queue.attachment().file.reopen()?, queue: queue.clone() })
    }

    /// Tells producers whether ends are reported. If so they count their arrivals, a process keeps a lane when its
    /// threads have exited, and newcomers leave the lanes of the dead alone while there are others.
    pub fn set_watched(queue: &Queue, is_watched: bool) {
        queue.attachment().region().header().exits.is_watched.store(is_watched.into(), Relaxed);
    }

    fn region(&self) -> &Region {
        self.queue.attachment().region()
    }

    /// The queue's file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// It changes when a lane of a watched queue has been taken.
    pub fn arrivals(&self) -> u32 {
        // Acquire pairs with `Writer::new`: the newcomer's tenancy is visible.
        self.region().header().exits.arrivals.load(Acquire)
    }

    /// The ends that are worth a report and get none of their own.
    pub fn unreported(&self) -> u32 {
        self.region().header().exits.unreported.load(Relaxed)
    }

    /// Changes that count.
    pub fn add_unreported(&self, ends: i32) {
        self.region().header().exits.unreported.fetch_add(ends.cast_unsigned(), Relaxed);
    }

    /// Every lane whose latest owner is known.
    pub fn all(&self) -> impl Iterator<Item = Tenancy> {
        (0..).zip(self.region().lanes()).filter_map(|(index, lane)| {
            let read = || (lane.tenant_word(), lane.tenant_origin(), ProcessId::of_note(lane.process.load(Relaxed)));
            // A word that has changed meanwhile would go with the next owner's name. The region is untrusted, so
            // there is an end to the tries. The fence pairs with the one in `Lane::set_tenant`.
            let is_steady = |(word, ..): &(TenantWord, _, _)| {
                fence(Acquire);
                lane.tenant_word() == *word
            };
            let (word, origin, process) = std::iter::repeat_with(read).take(8).find(is_steady).unwrap_or_else(read);
            if word.version() == 0 {
                return None;
            }
            // Release 0.1.0 leaves its predecessor's note. A janitor or a newcomer may have its own there for a moment.
            let is_named =
                !matches!(word.tenure(), Tenure::Unmarked | Tenure::Appending) || process.pid() == origin.pid();
            let tenancy = Tenancy { lane: index, process, origin, word };
            let is_being_tidied = self.region().owners()[index as usize].load(Acquire) & TIDYING != 0;
            (is_named && !(is_being_tidied && self.is_own(&tenancy))).then_some(tenancy)
        })
    }

    /// Whether it is this process's.
    pub fn is_own(&self, tenancy: &Tenancy) -> bool {
        tenancy.process == self.queue.attachment().process_id()
    }

    /// Whether the owner's lease is still in force. Whatever is unknown counts as yes, and so does a lane that has
    /// changed since it was read.
    pub fn is_held(&self, tenancy: &Tenancy) -> bool {
        let lane = self.region().lane(tenancy.lane);
        let is_held = match self.region().owners()[tenancy.lane as usize].load(Acquire) {
            CHANGING_HANDS => true,
            owner if owner == UNOWNED || owner & TIDYING != 0 => false,
            lease => {
                lock::is_held(&self.file, lease..lease + 1).unwrap_or(true)
                    || self.queue.attachment().witness_checker().liveness(lane.process.load(Relaxed)).forbids_release()
            }
        };
        is_held || lane.tenant_word() != tenancy.word
    }

    /// Whether a living newcomer had begun to take the lane when it was read, so that it may mix two owners.
    pub fn is_changing_hands(&self, tenancy: &Tenancy) -> bool {
        let is_mixed = tenancy.process.pid() != tenancy.origin.pid() || !tenancy.word.version().is_multiple_of(2);
        is_mixed && self.is_held(tenancy)
    }

    /// Whether a lane has an owner, alive or not yet found dead. It makes no system call.
    pub fn is_owned(&self, tenancy: &Tenancy) -> bool {
        self.region().owners()[tenancy.lane as usize].load(Relaxed) != UNOWNED
    }

    /// What this process can see of `process`, which `has_lease` or not.
    pub fn sight(&self, process: ProcessId, has_lease: bool) -> Sighting {
        self.queue.attachment().witness_checker().sight(process, has_lease)
    }

    /// Whether `process` is in this process's pid namespace.
    pub fn is_in_sight(&self, process: ProcessId) -> bool {
        self.queue.attachment().witness_checker().is_in_sight(process)
    }

    /// How lanes name `pid`, a child of this process that has not been reaped.
    pub fn identify_child(&self, pid: u32) -> ProcessId {
        self.queue.attachment().witness_checker().identify(pid)
    }

    /// Changes what a lane says, unless it has changed since it was read.
    pub fn mark(&self, tenancy: &mut Tenancy, tenure: Tenure) -> bool {
        let marked = self.region().lane(tenancy.lane).replace_tenure(tenancy.word, tenure);
        marked.map(|word| tenancy.word = word).is_some()
    }

    /// Notes the end of a process in all of its `lanes`. One of them, which is returned, gets `reporting`.
    /// It comes last, so a caller that is killed on the way leaves the end to be found again.
    pub fn mark_end(&self, lanes: &mut [Tenancy], exit: Exit, reporting: Reporting) -> Option<Tenancy> {
        let (first, others) = lanes.split_first_mut()?;
        for other in others {
            self.mark(other, Tenure::Ended(exit, Reporting::Done));
        }
        let reporting = if exit.is_clean() { Reporting::Done } else { reporting };
        self.mark(first, Tenure::Ended(exit, reporting)).then_some(*first)
    }
}

/// Appends the record that says how the process `sender` has ended.
pub fn report_exit(proxy: &mut Proxy, sender: Sender<'_>, exit: Exit, when_full: WhenFull) -> Result<(), AppendError> {
    let signal_name;
    let (level, message, detail) = match exit {
        Exit::Status(status) => {
            (Level::Error, format!("exited with status {status}"), Some(("status", Value::from(u64::from(status)))))
        }
        Exit::Signal(signal) => {
            signal_name = SignalName(signal.into()).to_string();
            (Level::Error, format!("killed by {signal_name}"), Some(("signal", signal_name.as_str().into())))
        }
        Exit::Unknown => (Level::Notice, "gone without running its exit handlers; its status is unknown".into(), None),
    };
    let values: Vec<_> = [("event", "exit".into())].into_iter().chain(detail).collect();
    proxy.append_all(sender, [Log::new(level, &message).with_values(&values)], when_full)
}
