//! `shmq`: creates, feeds, drains and inspects queues.

#![forbid(unsafe_code)]

// Each floor imports from those above it only.
mod screen;
mod stop;
mod table;
mod usage;

mod catalog;
mod display;
mod figures;
mod filter;

mod survey;
mod traffic;

mod diagnosis;
mod top;

mod command;

use std::process::ExitCode;

fn main() -> ExitCode {
    shmq_command::child::survive_file_size_limit();
    shmq_core::survive_truncation();
    let command = command::Cli::parse_or_exit().command;
    let error = match command.run() {
        Ok(status) => return status,
        Err(error) => error,
    };
    if screen::is_closed_pipe(&error) {
        return ExitCode::SUCCESS;
    }
    screen::note(format_args!("{error:#}"));
    let kind = error.downcast_ref::<shmq_core::Error>().map(shmq_core::Error::kind);
    let names: Vec<_> = command.queues().iter().filter(|queue| catalog::is_name(queue)).collect();
    if kind == Some(shmq_core::ErrorKind::NotFound) && !names.is_empty() {
        catalog::suggest(&names);
    }
    let is_wrong_usage = kind == Some(shmq_core::ErrorKind::InvalidInput) || error.is::<usage::WrongUsage>();
    ExitCode::from(if is_wrong_usage { 2 } else { 1 })
}
