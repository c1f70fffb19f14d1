//! Keeping a watch on the producers of each of a queue's files, if their ends are to be reported.

use std::io;
use std::sync::Arc;

use shmq_core::Queue;
use shmq_core::internal::Tenancies;
use tracing::{error, info};

use super::{Pipeline, Shared};
use crate::exits::{Depth, Waiter, Watch};

fn start_watch(queue: &Queue, shared: &mut Shared) -> io::Result<Arc<Watch>> {
    let waiter = match &mut shared.exit_waiter {
        Some(waiter) => waiter,
        none => none.insert(Waiter::start()?),
    };
    Watch::start(queue, waiter)
}

impl Pipeline {
    /// Starts or ends the watches as the configuration says. A file that has lost its path cannot get a new one.
    pub(super) fn watch_exits(&mut self, shared: &mut Shared) {
        let (name, is_wanted) = (&self.setup.config.name, self.setup.config.reports_exits);
        for file in self.files.values_mut() {
            Tenancies::set_watched(&file.queue, is_wanted);
            file.exits.take_if(|_| !is_wanted);
            if is_wanted && file.exits.is_none() && !file.is_old {
                let started = start_watch(&file.queue, shared);
                match (&started, std::mem::replace(&mut self.lacks_exit_watch, started.is_err())) {
                    (Err(cause), false) => error!("queue {name:?}: reports of its producers' ends wait: {cause}"),
                    (Ok(_), true) => info!("queue {name:?}: its producers' ends are reported again"),
                    _ => {}
                }
                file.exits = started.ok();
            }
        }
        self.direct_exit_reports();
    }

    /// Has reports go to the file at the queue's path. While there is none, each old file takes its own.
    pub(super) fn direct_exit_reports(&self) {
        for file in self.files.values() {
            file.exits.iter().for_each(|watch| watch.report_to(&self.current().unwrap_or(file).queue));
        }
    }

    pub(in crate::supervisor) fn look_for_exits(&mut self, shared: &mut Shared) {
        if self.lacks_exit_watch {
            self.watch_exits(shared);
        }
        self.files.values().flat_map(|file| &file.exits).for_each(|watch| watch.look(Depth::Leases));
    }

    pub(super) fn report_last_exits(&self, number: u32) {
        self.files.get(&number).into_iter().flat_map(|file| &file.exits).for_each(|watch| watch.look(Depth::Last));
    }
}
