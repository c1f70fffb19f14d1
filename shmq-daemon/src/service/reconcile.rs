//! Keeping the queues that are served in step with the configuration and with the files.

use std::path::Path;

use shmq_core::dispatch::{DaemonQueue, release_worker};
use shmq_core::{Consumer, Queue};
use tracing::{error, info, warn};

use super::prepared_queue::PreparedQueue;
use super::served_queue::{Ending, OpenQueue, Report, ServedQueue};
use super::stranded::FileHandle;
use crate::delivery::FanOut;

pub(super) struct Reconciler {
    posts: Vec<PreparedQueue>,
    stations: Vec<ServedQueue>,
    report: Report,
    /// Giving back the pages of a removed queue is slow.
    unmapper: DaemonQueue<Queue>,
    is_draining: bool,
    /// Whether a drain has left records behind.
    has_backlog: bool,
}

fn tenure(post: &mut PreparedQueue, queue: Queue, file: FileHandle, consumer: Consumer) -> Result<OpenQueue, String> {
    Ok(OpenQueue { fan_out: FanOut::new(post.feeds()?, &consumer), queue, file, consumer })
}

fn open(post: &mut PreparedQueue) -> Result<OpenQueue, String> {
    let queue = Queue::open_or_create(&post.config.queue, &post.config.options).map_err(|error| error.to_string())?;
    let file = FileHandle::of(&queue);
    let consumer = queue.consumer().map_err(|error| error.to_string())?;
    post.compare(&queue);
    tenure(post, queue, file, consumer)
}

impl Reconciler {
    /// Serves the queues that can be opened. It fails if none can.
    pub(super) fn start(mut posts: Vec<PreparedQueue>, report: Report) -> Result<Self, String> {
        let unmapper = DaemonQueue::new(&release_worker().map_err(|error| error.to_string())?, drop);
        // No queue writes until all have claimed the lines that a crash left unfinished.
        let mut tenures: Vec<_> = posts.iter_mut().map(open).collect();
        if tenures.iter().all(Result::is_err) {
            let last = tenures.pop().and_then(Result::err).unwrap_or_default();
            tenures.into_iter().filter_map(Result::err).for_each(|cause| error!("{cause}"));
            return Err(last);
        }
        let mut reconciler =
            Self { posts, stations: Vec::new(), report, unmapper, is_draining: false, has_backlog: false };
        for (index, tenure) in tenures.into_iter().enumerate() {
            reconciler.serve(index, tenure);
        }
        Ok(reconciler)
    }

    /// Starts a station for a post, or says once why not.
    fn serve(&mut self, post: usize, tenure: Result<OpenQueue, String>) -> Option<&ServedQueue> {
        let post = &mut self.posts[post];
        match tenure
            .and_then(|tenure| ServedQueue::start(post, tenure, self.report.clone()).map_err(|error| error.to_string()))
        {
            Ok(station) => {
                if post.complaint.take().is_some() {
                    info!("queue {:?} is served again", station.name);
                }
                if self.is_draining {
                    station.drain();
                }
                self.stations.push(station);
                self.stations.last()
            }
            Err(cause) => {
                if post.complaint.as_ref() != Some(&cause) {
                    error!("{}", post.complaint.insert(cause));
                }
                None
            }
        }
    }

    /// The path of the first queue that is served.
    pub(super) fn first_path(&self) -> Option<&Path> {
        self.stations.first().map(|station| station.queue.path())
    }

    /// `serving 3 queues`
    pub(super) fn summary(&self) -> String {
        match (&self.posts[..], self.posts.iter().filter(|post| post.complaint.is_none()).count()) {
            ([post], 1) => format!("serving queue {:?} at {}", post.config.name, post.path.display()),
            (posts, served) if served == posts.len() => format!("serving {served} queues"),
            (posts, served) => format!("serving {served} of {} queues", posts.len()),
        }
    }

    /// Notices files that were removed or replaced, and serves what should be and is not.
    pub(super) fn check_files(&mut self, may_create: bool) {
        for station in self.stations.iter().filter(|station| !station.is_lingering() && !station.queue.is_at_path()) {
            let what = if station.queue.path().exists() { "replaced" } else { "removed" };
            warn!(
                "queue {:?} was {what}; serving a new one, and draining the old one while its producers live",
                station.name
            );
            station.linger();
        }
        for index in 0..self.posts.len() {
            let post = &mut self.posts[index];
            let is_served = self.stations.iter().any(|station| station.path == post.path && !station.is_lingering());
            if !is_served && (may_create || post.path.exists()) {
                let tenure = open(post);
                self.serve(index, tenure);
            }
        }
    }

    /// Puts another configuration in force. A queue that is no longer in it is drained once more.
    pub(super) fn reconfigure(&mut self, posts: Vec<PreparedQueue>) {
        self.posts = posts;
        for station in &self.stations {
            if self.posts.iter().any(|post| post.path == station.path) {
                station.yield_consumer()
            } else {
                station.drain()
            }
        }
        self.check_files(true);
    }

    /// Whether some queue still runs on the configuration before.
    pub(super) fn is_reconfiguring(&self) -> bool {
        self.stations.iter().any(ServedQueue::is_yielding)
    }

    /// Has every queue deliver what has been appended so far, and stop.
    pub(super) fn drain(&mut self) {
        self.check_files(false);
        self.is_draining = true;
        self.stations.iter().for_each(ServedQueue::drain);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stations.is_empty()
    }

    /// Takes down the station that has reported `ending`.
    pub(super) fn ended(&mut self, id: u64, ending: &Ending) {
        let Some(index) = self.stations.iter().position(|station| station.id == id) else { return };
        let station = self.stations.remove(index);
        let post = self.posts.iter().position(|post| post.path == station.path);
        let (name, is_lingering) = (station.name.clone(), station.is_lingering());
        match ending {
            Ending::Drained if is_lingering => info!("queue {name:?}: the old file is drained and closed"),
            Ending::Drained => {}
            Ending::Yielded if post.is_some() => {}
            Ending::Yielded => self.leave(&station, "it is no longer configured"),
            Ending::Failing => self.leave(&station, "a sink is failing"),
            Ending::Closed => info!("queue {name:?}: stdout is closed; what was not written stays in the queue"),
            Ending::Panicked => self.leave(&station, "the daemon has a bug"),
            Ending::Broken(cause) => {
                error!("{cause}");
                self.has_backlog |= self.is_draining;
            }
        }
        let (queue, file, consumer, fan_out) = station.dismantle();
        match (ending, post) {
            (Ending::Yielded, Some(post)) => {
                if !is_lingering {
                    self.posts[post].compare(&queue);
                }
                let tenure = tenure(&mut self.posts[post], queue, file, consumer);
                self.serve(post, tenure).filter(|_| is_lingering).inspect(|station| station.linger());
            }
            _ => {
                if !queue.is_at_path() {
                    file.report_stranded(&name, consumer.has_producers());
                }
                drop(file);
                // The consumer's lease ends here and now, so that the queue can be opened again.
                drop(consumer);
                let _ = self.unmapper.enqueue(queue);
            }
        }
        drop(fan_out);
        if let (Ending::Closed | Ending::Panicked, Some(post)) = (ending, post) {
            self.posts.remove(post);
        }
    }

    fn leave(&mut self, station: &ServedQueue, why: &str) {
        self.has_backlog |= self.is_draining;
        if station.queue.is_at_path() {
            let path = station.queue.path().display();
            warn!("queue {:?}: leaving the backlog in {path}, because {why}", station.name);
        } else {
            error!("queue {:?}: the backlog of the old file is lost, because {why}", station.name);
        }
    }

    /// Leaves the stations that are still at work to the end of the process, which is as safe for
    /// the records as a crash.
    pub(super) fn abandon(&mut self, why: &str) {
        for station in std::mem::take(&mut self.stations) {
            self.leave(&station, why);
            if !station.queue.is_at_path() {
                station.file.report_stranded(&station.name, false);
            }
            std::mem::forget(station);
        }
    }

    /// Tells whether everything was delivered.
    pub(super) fn finish(self) -> bool {
        !self.has_backlog
    }
}
