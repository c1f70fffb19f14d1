//! One input as the main thread sees it: its thread, and the queue that it appends to.

use std::io::{self, PipeWriter};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use shmq_core::{Options, Queue};
use tracing::{error, info};

use super::intake::{Intake, Shared};
use super::lanes::Lanes;
use super::socket::Socket;
use crate::config::QueueConfig;
use crate::mutex::lock;

/// The queue that an input is configured for.
pub(super) struct Target {
    queue: PathBuf,
    options: Options,
}

impl Target {
    pub(super) fn of(config: &QueueConfig) -> Self {
        Self { queue: config.queue.clone(), options: config.options.clone() }
    }

    fn open(&self) -> Result<(Queue, Lanes), shmq_core::Error> {
        let queue = Queue::open_or_create(&self.queue, &self.options)?;
        Lanes::of(&queue).map(|lanes| (queue, lanes))
    }
}

pub(super) struct Listener {
    pub(super) socket: Arc<Socket>,
    target: Target,
    /// The file that the lanes are in.
    queue: Option<Queue>,
    /// What was last said of a queue that cannot be appended to.
    complaint: Option<String>,
    shared: Arc<Shared>,
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Listener {
    /// The first `drops_seen` of the kernel's drops at the socket are not counted.
    pub(super) fn start(socket: Arc<Socket>, target: Target, drops_seen: u32) -> io::Result<Self> {
        let mut this = Self { socket, target, queue: None, complaint: None, shared: Arc::default(), thread: None };
        this.follow_queue();
        let (stop_pipe, stop_writer) = io::pipe()?;
        let intake = Intake::new(Arc::clone(&this.socket), Arc::clone(&this.shared), drops_seen);
        let thread = thread::Builder::new().name("input".into()).spawn(move || intake.run(&stop_pipe))?;
        this.thread = Some((stop_writer, thread));
        Ok(this)
    }

    pub(super) fn retarget(&mut self, target: Target) {
        if target.queue != self.target.queue {
            self.queue = None;
        }
        self.target = target;
        self.follow_queue();
    }

    /// Takes lanes in the file that is at the queue's path now, unless it has them.
    pub(super) fn follow_queue(&mut self) {
        if self.queue.as_ref().is_some_and(Queue::is_at_path) {
            return;
        }
        let address = &self.socket.address;
        let lanes = match self.target.open() {
            Ok((queue, lanes)) => {
                if self.complaint.take().is_some() {
                    info!("the input {address} has its queue again");
                }
                self.queue = Some(queue);
                Some(lanes)
            }
            Err(cause) => {
                let complaint = format!("the input {address} drops and counts what it gets: {cause}");
                if self.complaint.as_ref() != Some(&complaint) {
                    error!("{}", self.complaint.insert(complaint));
                }
                self.queue = None;
                None
            }
        };
        let mut destination = lock(&self.shared.destination);
        destination.lanes = lanes;
        // This passes on the drops that were noted while there were no lanes.
        destination.count_drops(0);
    }
}

impl Drop for Listener {
    /// Returns once all that waits at the socket is in the queue.
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        if let Some((stop_writer, thread)) = self.thread.take() {
            drop(stop_writer);
            let _ = thread.join();
        }
        let lost = lock(&self.shared.destination).uncounted;
        if lost != 0 {
            error!("the input {} has dropped {lost} messages, for want of its queue", self.socket.address);
        }
    }
}
