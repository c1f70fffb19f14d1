//! Keeping the queues that are served in step with the configuration and with the files.

use std::path::Path;
use std::sync::{Arc, Mutex};

use shmq_core::Queue;
use shmq_core::dispatch::{DaemonQueue, release_worker};
use tracing::{error, info, warn};

use super::histories::Histories;
use super::prepared_queue::PreparedQueue;
use super::relays::Relays;
use super::served_queue::{Ending, HeldQueue, OpenQueue, Report, ServedQueue};
use super::stranded::PathHandle;
use crate::delivery::FanOut;

pub(super) struct Reconciler {
    prepared: Vec<PreparedQueue>,
    served: Vec<ServedQueue>,
    relays: Relays,
    histories: Histories,
    report: Report,
    /// Drops queues on another thread, since giving back the pages of a removed one is slow.
    unmapper: DaemonQueue<Queue>,
    is_draining: bool,
    /// Whether a drain has left records behind.
    has_left_backlog: bool,
    /// The sinks that failed in the last drain. They keep other queues out of files that end in half a line.
    failed_sinks: Vec<Arc<Mutex<FanOut>>>,
}

impl Reconciler {
    /// Serves the queues that can be opened. It fails if none can.
    pub(super) fn start(prepared: Vec<PreparedQueue>, report: Report) -> Result<Self, String> {
        let mut this = Self {
            prepared,
            served: Vec::new(),
            relays: Relays::new(report.clone()),
            histories: Histories::default(),
            report,
            unmapper: DaemonQueue::new(&release_worker().map_err(|error| error.to_string())?, drop),
            is_draining: false,
            has_left_backlog: false,
            failed_sinks: Vec::new(),
        };
        // No queue writes until all have claimed the lines that a crash left unfinished.
        let mut opened: Vec<_> = (0..this.prepared.len()).map(|index| this.open(index)).collect();
        if opened.iter().all(Result::is_err) {
            let last = opened.pop().and_then(Result::err).unwrap_or_default();
            for cause in opened.into_iter().filter_map(Result::err) {
                error!("{cause}");
            }
            return Err(last);
        }
        for (index, open) in opened.into_iter().enumerate() {
            this.serve(index, open);
        }
        this.tend_relays();
        this.report_unused_spools();
        Ok(this)
    }

    fn open(&mut self, index: usize) -> Result<OpenQueue, String> {
        let config = &self.prepared[index].config;
        let queue = Queue::open_or_create(&config.queue, &config.options).map_err(|error| error.to_string())?;
        let file = PathHandle::of(&queue);
        let consumer = queue.consumer().map_err(|error| error.to_string())?;
        self.prepared[index].warn_of_other_geometry(&queue);
        self.prepared[index].set_min_level(&queue, None);
        Histories::report_unkept(&self.prepared[index]);
        self.connect(index, HeldQueue { queue, file, consumer })
    }

    /// Gives a queue the sinks that the configuration has for it now.
    fn connect(&mut self, index: usize, held: HeldQueue) -> Result<OpenQueue, String> {
        let prepared = &mut self.prepared[index];
        let is_alone = !self.served.iter().any(|served| served.path == prepared.path);
        let feeds = prepared.feeds()?;
        let (history, meters) = self.histories.connect(prepared, &held.queue);
        let (feeds, relay_claims) = self.relays.connect(prepared, &held, feeds, meters, is_alone)?;
        let fan_out = FanOut::new(feeds, &held.consumer).with_counter(&held.queue).with_history(history);
        Ok(OpenQueue { fan_out, held, relay_claims, relay: None })
    }

    /// Starts serving a queue, or says once why not.
    fn serve(&mut self, index: usize, open: Result<OpenQueue, String>) -> Option<&ServedQueue> {
        let prepared = &mut self.prepared[index];
        let start = |open| {
            let name = &prepared.config.name;
            let target = prepared.target.as_ref();
            ServedQueue::start(name, &prepared.path, target, open, self.report.clone())
                .map_err(|error| error.to_string())
        };
        match open.and_then(start) {
            Ok(served) => {
                if prepared.complaint.take().is_some() {
                    info!("queue {:?} is served again", served.name);
                }
                if self.is_draining {
                    served.drain();
                }
                self.served.push(served);
                self.served.last()
            }
            Err(cause) => {
                if prepared.complaint.as_ref() != Some(&cause) {
                    error!("{}", prepared.complaint.insert(cause));
                }
                None
            }
        }
    }

    fn is_configured(&self, served: &ServedQueue) -> bool {
        self.prepared.iter().any(|prepared| prepared.path == served.path)
    }

    fn tend_relays(&mut self) {
        self.relays.tend(&self.prepared, self.is_draining);
    }

    fn report_unused_spools(&mut self) {
        if let Some(state_dir) = self.prepared.first().and_then(|prepared| prepared.state_dir.as_ref()) {
            self.relays.report_unused_spools(state_dir);
        }
    }

    /// The path of the first queue that is served.
    pub(super) fn first_path(&self) -> Option<&Path> {
        self.served.first().map(|served| served.queue.path())
    }

    /// `serving 3 queues`
    pub(super) fn summary(&self) -> String {
        let served = self.prepared.iter().filter(|prepared| prepared.complaint.is_none()).count();
        match &self.prepared[..] {
            [only] if served == 1 => format!("serving queue {:?} at {}", only.config.name, only.path.display()),
            all if served == all.len() => format!("serving {served} queues"),
            all => format!("serving {served} of {} queues", all.len()),
        }
    }

    /// Notices files that were removed or replaced, and serves what should be and is not.
    pub(super) fn check_files(&mut self, may_create: bool) {
        for served in self.served.iter().filter(|served| !served.is_lingering() && !served.queue.is_at_path()) {
            let what = if served.queue.path().exists() { "replaced" } else { "removed" };
            warn!(
                "queue {:?} was {what}; serving a new one, and draining the old one while its producers live",
                served.name
            );
            served.linger();
        }
        for index in 0..self.prepared.len() {
            let path = &self.prepared[index].path;
            let is_served = self.served.iter().any(|served| served.path == *path && !served.is_lingering());
            if !is_served && (may_create || path.exists()) {
                let open = self.open(index);
                self.serve(index, open);
            }
        }
        self.renew_relays();
        self.histories.look(|path| self.served.iter().any(|served| served.path == path));
    }

    /// Has those queues connected anew that have a relay to be replaced.
    fn renew_relays(&mut self) {
        for served in self.served.iter().filter(|served| self.relays.wants_reconnection(&served.path)) {
            if self.is_configured(served) {
                served.yield_consumer();
            }
        }
        self.tend_relays();
    }

    /// Puts another configuration in force. A queue that is no longer in it is drained once more.
    pub(super) fn reconfigure(&mut self, prepared: Vec<PreparedQueue>) {
        for served in &self.served {
            let has_same_path = |prepared: &&PreparedQueue| prepared.path == served.path;
            if let Some(now) = prepared.iter().find(has_same_path) {
                now.set_min_level(&served.queue, self.prepared.iter().find(has_same_path));
            }
        }
        self.prepared = prepared;
        self.reopen_sinks();
        self.report_unused_spools();
    }

    /// Has every sink closed and opened again, after the batch in hand.
    pub(super) fn reopen_sinks(&mut self) {
        for served in &self.served {
            if self.is_configured(served) { served.yield_consumer() } else { served.drain() }
        }
        self.relays.reopen_sinks(&self.prepared);
        self.check_files(true);
    }

    /// Whether some queue still runs on the configuration before.
    pub(super) fn is_reconfiguring(&self) -> bool {
        self.served.iter().any(ServedQueue::is_yielding)
    }

    /// Has every queue deliver what has been appended so far, and stop. Its relays follow.
    pub(super) fn drain(&mut self) {
        self.check_files(false);
        self.is_draining = true;
        for served in &self.served {
            served.drain();
        }
        self.tend_relays();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.served.is_empty() && self.relays.is_empty()
    }

    /// Takes down the queue or the relay that has reported `ending`.
    pub(super) fn ended(&mut self, id: u64, ending: &Ending) {
        match self.served.iter().position(|served| served.id == id) {
            Some(index) => self.queue_ended(index, ending),
            None => self.relays.ended(id, ending, &self.prepared, self.is_draining),
        }
        if matches!(ending, Ending::Broken(_)) {
            self.renew_relays();
        }
        self.tend_relays();
    }

    fn queue_ended(&mut self, index: usize, ending: &Ending) {
        let served = self.served.remove(index);
        let prepared = self.prepared.iter().position(|prepared| prepared.path == served.path);
        let name = served.name.clone();
        let is_lingering = served.is_lingering();
        match ending {
            Ending::Drained if is_lingering => info!("queue {name:?}: the old file is drained and closed"),
            Ending::Drained => {}
            Ending::Yielded if prepared.is_some() => {}
            Ending::Yielded => self.leave_backlog(&served, "it is no longer configured"),
            Ending::Failing => self.leave_backlog(&served, "a sink is failing"),
            Ending::Closed => info!("queue {name:?}: its output is closed; what was not written stays in the queue"),
            Ending::Panicked => self.leave_backlog(&served, "the daemon has a bug"),
            Ending::Broken(cause) => {
                error!("{cause}");
                self.has_left_backlog |= self.is_draining;
            }
        }
        // The old sinks stay open until the new ones have claimed their unfinished lines.
        let (held, old_sinks) = served.dismantle();
        if self.is_draining && matches!(ending, Ending::Failing) {
            self.failed_sinks.push(Arc::clone(&old_sinks));
        }
        match (ending, prepared) {
            (Ending::Yielded, Some(prepared)) => {
                if !is_lingering {
                    self.prepared[prepared].warn_of_other_geometry(&held.queue);
                }
                let open = self.connect(prepared, held);
                if let Some(served) = self.serve(prepared, open)
                    && is_lingering
                {
                    served.linger();
                }
            }
            _ => {
                let HeldQueue { queue, file, consumer } = held;
                if !queue.is_at_path() {
                    file.report_stranded(&name, consumer.has_producers());
                }
                drop(file);
                // The consumer's lease ends here and now, so that the queue can be opened again.
                drop(consumer);
                let _ = self.unmapper.enqueue(queue);
            }
        }
        if let (Ending::Closed | Ending::Panicked, Some(prepared)) = (ending, prepared) {
            self.prepared.remove(prepared);
        }
    }

    fn leave_backlog(&mut self, served: &ServedQueue, why: &str) {
        self.has_left_backlog |= self.is_draining;
        if served.queue.is_at_path() {
            let path = served.queue.path().display();
            warn!("queue {:?}: leaving the backlog in {path}, because {why}", served.name);
        } else {
            error!("queue {:?}: the backlog of the old file is lost, because {why}", served.name);
        }
    }

    /// Leaves the queues that are still at work to the end of the process, which is as safe for
    /// the records as a crash.
    pub(super) fn abandon(&mut self, why: &str) {
        for served in std::mem::take(&mut self.served) {
            self.leave_backlog(&served, why);
            if !served.queue.is_at_path() {
                served.file.report_stranded(&served.name, false);
            }
            std::mem::forget(served);
        }
        self.relays.abandon(why);
    }

    /// Tells whether everything was delivered. `failed_queue` is that of a command that has failed.
    pub(super) fn finish(self, failed_queue: Option<&Path>) -> bool {
        self.histories.finish(failed_queue);
        !self.has_left_backlog && !self.relays.has_left_backlog()
    }
}
