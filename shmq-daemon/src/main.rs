//! `shmqd`, the daemon that drains shmq queues into their sinks.

#![deny(unsafe_code)]

// Each floor imports from those above it only.
mod digest;
mod mutex;
mod values;

mod transform;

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
use shmq_command::child::survive_file_size_limit;

use arguments::Arguments;
use config::Config;
use service::{CommandJob, Job};

fn run(arguments: Arguments) -> Result<u8, String> {
    if let Some(document) = arguments.generate {
        return document.print().map(|()| 0).map_err(|error| format!("cannot write to stdout: {error}"));
    }
    let command = CommandJob::new(arguments.command.clone(), arguments.capture_options());
    let Some(path) = arguments.config else {
        let config = arguments.to_config().map_err(|error| format!("cannot find the output: {error}"))?;
        let job = if arguments.is_private() { Job::PrivateQueue } else { Job::Queue };
        return service::run(config, job, command);
    };
    let config = Config::load(&path)?;
    if !arguments.check {
        return service::run(config, Job::Configured { path, metrics: arguments.metrics }, command);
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
