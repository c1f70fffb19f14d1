//! `shmqd`, the daemon that drains shmq queues into their sinks.

#![forbid(unsafe_code)]

// Each floor imports from those above it only.
mod digest;
mod values;

mod sink;

mod config;
mod diagnostics;

mod arguments;
mod delivery;

mod input;
mod relay;

mod service;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use shmq_program::child::survive_file_size_limit;

use arguments::Arguments;
use config::Config;
use service::Job;

fn run(arguments: Arguments) -> Result<u8, String> {
    if let Some(document) = arguments.generate {
        return document.print().map(|()| 0).map_err(|error| format!("cannot write to stdout: {error}"));
    }
    let Some(path) = arguments.config else {
        let config = arguments.to_config().map_err(|error| format!("cannot find the output: {error}"))?;
        let is_private = arguments.is_private();
        let job = if arguments.command.is_empty() {
            Job::Queue
        } else {
            Job::Command { line: arguments.command, is_private }
        };
        return service::run(config, job);
    };
    let config = Config::load(&path)?;
    if !arguments.check {
        return service::run(config, Job::Configured { path, metrics: arguments.metrics });
    }
    input::check(&config)?;
    let _ = writeln!(std::io::stdout(), "{} is valid", path.display());
    Ok(0)
}

fn main() -> ExitCode {
    survive_file_size_limit();
    let arguments = Arguments::parse();
    diagnostics::start();
    run(arguments).map_or_else(
        |message| {
            tracing::error!("{message}");
            ExitCode::FAILURE
        },
        ExitCode::from,
    )
}
