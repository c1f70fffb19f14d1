//! One input as the main thread sees it: its thread, and the queue that it appends to.

use std::io::{self, PipeWriter};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use shmq_core::Queue;
use tracing::{error, info};

use super::intake::{Intake, Shared};
use super::lanes::Lanes;
use super::socket::Socket;
use crate::config::QueueConfig;
use crate::mutex::lock;

pub struct Listener {
    pub socket: Arc<Socket>,
    /// The file that the lanes are in.
    queue: Option<Queue>,
    /// What was last said of a queue that cannot be appended to.
    complaint: Option<String>,
    shared: Arc<Shared>,
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Listener {
    pub fn new(socket: &Arc<Socket>) -> Self {
        Self { socket: Arc::clone(socket), queue: None, complaint: None, shared: Arc::default(), thread: None }
    }

    fn intake(&self) -> Intake {
        Intake::new(Arc::clone(&self.socket), Arc::clone(&self.shared))
    }

    pub fn start(&mut self) -> io::Result<()> {
        let (stop_pipe, stop_writer) = io::pipe()?;
        let intake = self.intake();
        self.shared.is_stopping.store(false, Relaxed);
        let thread = thread::Builder::new().name("input".into()).spawn(move || intake.run(&stop_pipe))?;
        self.thread = Some((stop_writer, thread));
        Ok(())
    }

    /// Returns once its thread has ended, which waits for nothing but the socket.
    pub fn stop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        if let Some((stop_writer, thread)) = self.thread.take() {
            drop(stop_writer);
            let _ = thread.join();
        }
    }

    /// Appends what waits at the socket, unless that `stays` open for another queue.
    pub fn close(mut self, stays: bool) {
        self.stop();
        if !stays {
            self.intake().finish();
        }
        let lost = lock(&self.shared.destination).uncounted;
        if lost != 0 {
            error!("the input {} has dropped {lost} messages, for want of its queue", self.socket.address);
        }
    }

    /// Takes lanes in the file that is at the queue's path now, unless it has them.
    pub fn follow_queue(&mut self, config: &QueueConfig) {
        if self.queue.as_ref().is_some_and(Queue::is_at_path) {
            return;
        }
        let address = &self.socket.address;
        let queue = Queue::open_or_create(&config.queue, &config.options);
        let opened = queue.as_ref().ok().cloned();
        let lanes = match queue.and_then(|queue| Lanes::of(&queue).map(|lanes| (queue, lanes))) {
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
        destination.crowded = opened.filter(|_| lanes.is_none());
        destination.lanes = lanes;
        // This passes on the drops that were noted while there was no queue.
        destination.count_drops(0);
    }
}
