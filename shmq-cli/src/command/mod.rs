//! The command line. Each command has a file with its arguments and its work.

mod create;
mod drain;
mod options;
mod send;
mod stat;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

const AFTER_HELP: &str = "\
QUEUE is a path if it holds a '/'. Otherwise it is a name: in $SHMQ_DIR if that
is set, or else in /run/shmq and then in /dev/shm/shmq-UID.

Exit status: 0 for success, 1 for a failure, 2 for wrong usage.

Example:
  shmq create app
  echo hello | shmq send app
  shmq drain app";

/// Create, feed, drain and inspect shared-memory queues
#[derive(Parser)]
#[command(name = "shmq", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    Create(create::Create),
    Send(send::Send),
    Drain(drain::Drain),
    Stat(stat::Stat),
}

impl Command {
    pub fn run(&self) -> Result<ExitCode> {
        let succeeded = match self {
            Self::Create(command) => command.run(),
            Self::Send(command) => command.run(),
            Self::Drain(command) => command.run(),
            Self::Stat(command) => command.run(),
        };
        succeeded.map(|()| ExitCode::SUCCESS)
    }

    /// The queue that must exist, for a command that takes one.
    pub fn queue(&self) -> Option<&Path> {
        match self {
            Self::Send(send::Send { queue, .. })
            | Self::Drain(drain::Drain { queue, .. })
            | Self::Stat(stat::Stat { queue, .. }) => Some(queue),
            Self::Create(_) => None,
        }
    }
}
