//! `shmq rm`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;
use shmq_core::{ErrorKind, Queue, locate};

use crate::catalog::may_be_queue;

/// Remove a queue that is idle and empty, and its history
///
/// It refuses a queue that is in use, holds records or is damaged, unless forced. It never removes
/// a file that is not a queue.
#[derive(Args)]
#[command(after_help = "Example:\n  shmq drain app >> app.log && shmq rm app")]
pub struct Rm {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// Remove it all the same; its producers move to a new queue if they can, and the others are refused once
    /// its consumer has gone
    #[arg(short, long)]
    force: bool,
}

impl Rm {
    pub fn run(&self) -> Result<()> {
        if self.force {
            return Ok(Queue::remove_by_force(&self.queue)?);
        }
        Queue::remove(&self.queue).map_err(|error| match error.kind() {
            ErrorKind::Busy => anyhow!("{error} (--force)"),
            ErrorKind::NotAQueue | ErrorKind::Truncated | ErrorKind::NewerFormat
                if locate(&self.queue).is_ok_and(|path| may_be_queue(&path)) =>
            {
                anyhow!("{error}, or remove it with --force")
            }
            _ => error.into(),
        })
    }
}
