//! Doing to one queue's inputs what has been decided.

use shmq_core::Queue;
use shmq_figures::sink_table::INPUT_FILES;
use tracing::{error, info};

use super::{Pipeline, Shared};
use crate::input::{FileInput, Listener, catch_up};
use crate::sink::Fault;
use crate::task::Report;

pub(super) enum Input {
    Socket(Listener),
    /// All of the queue's file inputs.
    Files(FileInput),
}

impl Pipeline {
    pub(super) fn add_inputs(&mut self) {
        for socket in &self.setup.sockets {
            self.inputs.entry(socket.id).or_insert_with(|| Input::Socket(Listener::new(socket)));
        }
        let Some(files) = &self.setup.files else { return };
        match self.inputs.get(&files.id()) {
            Some(Input::Files(input)) => input.configure(files),
            _ => drop(self.inputs.insert(files.id(), Input::Files(FileInput::new(files, self.meters.of(INPUT_FILES))))),
        }
        self.show_files_to_inputs();
    }

    /// File inputs append only to what this daemon drains, as they must hear of what has been delivered.
    pub(super) fn show_files_to_inputs(&self) {
        for input in self.inputs.values() {
            if let Input::Files(input) = input {
                input.follow(self.files.values().map(|file| file.queue.clone()).collect());
            }
        }
    }

    /// For when `queue` has just been opened, or is being closed.
    pub(super) fn catch_up_with_inputs(&self, queue: &Queue) {
        self.setup.state_dir.iter().for_each(|state_dir| catch_up(state_dir, self.name(), queue));
    }

    pub(in crate::supervisor) fn follow_queue_with_inputs(&mut self) {
        for input in self.inputs.values_mut() {
            if let Input::Socket(listener) = input {
                listener.follow_queue(&self.setup.config);
            }
        }
    }

    pub(super) fn start_input(&mut self, id: u64, report: Report) -> Result<(), String> {
        match self.inputs.get_mut(&id).ok_or("it is no longer there")? {
            Input::Socket(listener) => {
                listener.follow_queue(&self.setup.config);
                listener.start().map_err(|error| format!("cannot start its thread: {error}"))
            }
            // Only the queue's consumer can tell what has become of the last append, and only before it goes on.
            Input::Files(_) if self.files.is_empty() => Err("the queue is not served".into()),
            Input::Files(input) => input.start(report),
        }
    }

    pub(super) fn stop_input(&mut self, id: u64) {
        match self.inputs.get_mut(&id) {
            Some(Input::Socket(listener)) => listener.stop(),
            Some(Input::Files(input)) => input.stop(),
            None => {}
        }
    }

    pub(super) fn close_input(&mut self, id: u64, shared: &Shared) {
        match self.inputs.remove(&id) {
            Some(Input::Socket(listener)) => {
                let stays = !shared.is_stopping && shared.sockets.is_in_force(&listener.socket);
                listener.close(stays);
            }
            Some(Input::Files(mut input)) => {
                input.stop();
                input.meter().set_fault(Fault::Unserved, None);
            }
            None => {}
        }
        self.setup.sockets.retain(|known| known.id != id);
    }

    /// Says why an input is not read, or with `None` that it is again.
    pub(super) fn show_input(&self, id: u64, complaint: Option<&str>) {
        let subject = match self.inputs.get(&id) {
            Some(Input::Socket(listener)) => format!("the input {}", listener.socket.address),
            Some(Input::Files(input)) => {
                input.meter().set_fault(Fault::Unserved, complaint);
                format!("the file input of queue {:?}", self.name())
            }
            None => return,
        };
        match complaint {
            Some(cause) => error!("{subject} is not read: {cause}"),
            None => info!("{subject} is read again"),
        }
    }
}
