//! The command line. Each command has a file with its arguments and its work.

mod check;
mod create;
mod drain;
mod generate;
mod level;
mod logs;
mod ls;
mod metrics;
mod options;
mod peek;
mod rm;
mod run;
mod send;
mod stat;
mod top;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, Parser, Subcommand};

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
#[command(name = "shmq", version, max_term_width = 100, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// Reads the command line. The names that other tools have for `logs` get a pointer to it.
    pub fn parse_or_exit() -> Self {
        Self::try_parse().unwrap_or_else(|mut error| {
            let tip = match error.get(ContextKind::InvalidSubcommand).map(ToString::to_string).as_deref() {
                Some("tail") => "for the latest records, use 'shmq logs QUEUE -n 10', and add --follow for new ones",
                Some("follow") => "for records as they come, use 'shmq logs QUEUE --follow'",
                _ => error.exit(),
            };
            error.remove(ContextKind::SuggestedSubcommand);
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
            error.exit()
        })
    }
}

#[derive(Subcommand)]
pub enum Command {
    Create(create::Create),
    Send(send::Send),
    Run(run::Run),
    Drain(drain::Drain),
    Logs(logs::Logs),
    Peek(peek::Peek),
    Ls(ls::Ls),
    Stat(stat::Stat),
    Top(top::Top),
    Metrics(metrics::Metrics),
    Check(check::Check),
    Level(level::MinLevel),
    Rm(rm::Rm),
    #[command(hide = true)]
    Generate(generate::Generate),
}

impl Command {
    pub fn run(&self) -> Result<ExitCode> {
        let succeeded = match self {
            Self::Create(command) => command.run(),
            Self::Send(command) => command.run(),
            Self::Run(command) => return command.run(),
            Self::Drain(command) => command.run(),
            Self::Logs(command) => command.run(),
            Self::Peek(command) => command.run(),
            Self::Ls(command) => command.run(),
            Self::Stat(command) => command.run(),
            Self::Top(command) => command.run(),
            Self::Metrics(command) => command.run(),
            Self::Check(command) => return command.run(),
            Self::Level(command) => command.run(),
            Self::Rm(command) => command.run(),
            Self::Generate(command) => command.run(Cli::command()),
        };
        succeeded.map(|()| ExitCode::SUCCESS)
    }

    /// The queues that it was given and that must exist.
    pub fn queues(&self) -> &[PathBuf] {
        match self {
            Self::Send(send::Send { queue, .. })
            | Self::Run(run::Run { queue, .. })
            | Self::Drain(drain::Drain { queue, .. })
            | Self::Logs(logs::Logs { queue, .. })
            | Self::Peek(peek::Peek { queue, .. })
            | Self::Stat(stat::Stat { queue, .. })
            | Self::Check(check::Check { queue, .. })
            | Self::Level(level::MinLevel { queue, .. })
            | Self::Rm(rm::Rm { queue, .. }) => std::slice::from_ref(queue),
            Self::Ls(ls::Ls { selection, .. })
            | Self::Top(top::Top { selection, .. })
            | Self::Metrics(metrics::Metrics { selection, .. }) => &selection.queues,
            Self::Create(_) | Self::Generate(_) => &[],
        }
    }
}
