//! `shmqd`, the daemon that drains shmq queues into their sinks.

#![deny(unsafe_code)]

// Each floor imports from those above it only.
mod back_off;
mod digest;
mod file_pattern;
mod mutex;
mod task;
mod values;

mod secrets;
mod transform;

mod sink;

mod config;
mod diagnostics;

mod exits;
mod input;
mod queue;

mod arguments;
mod buffer;

mod supervisor;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use shmq_command::child::survive_file_size_limit;

use arguments::Arguments;
use config::Config;
use supervisor::{CommandJob, Job};

fn run(arguments: Arguments) -> Result<u8, String> {
    if let Some(document) = arguments.generate {
        return document.print().map(|()| 0).map_err(|error| format!("cannot write to stdout: {error}"));
    }
    let job = Job {
        config_path: arguments.config.clone(),
        is_private: arguments.is_private(),
        command: CommandJob::new(arguments.command.clone(), arguments.capture_options()),
        metrics: arguments.metrics.clone(),
        stop_timeout: arguments.stop_timeout,
        max_delay: arguments.max_delay,
        reports_exits: arguments.report_exits,
        fields: arguments.fields.clone(),
    };
    let Some(path) = &arguments.config else {
        let config = arguments.to_config().map_err(|error| format!("cannot find the output: {error}"))?;
        return supervisor::run(config, job);
    };
    let config = Config::load(path)?;
    if !arguments.check {
        return supervisor::run(config, job);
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
