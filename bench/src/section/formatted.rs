//! What a formatted log call costs a C program, and how fast such lines reach a file.

use crate::logging::logger::start_shmqd;
use crate::machine::Missing;
use crate::machine::cores::{Cores, Placement, on};
use crate::machine::program::{self, find};
use crate::machine::scratch::Scratch;
use crate::report::{Goal, Table, highest, ratio};
use crate::run::{REPOSITORY, Run, Site, name, print};
use crate::trial::burst::{self, Company};
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use shmq_core::{Inspector, Level, Options, Order, Queue};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Command;

const BURST: usize = 100_000;
const LINES: usize = 2_000_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Call {
    ClockGettime,
    MacroClock,
    MacroTicket,
    Logf,
    BelowLevel,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Logger {
    ShmqdText,
    /// With its default queue of 8,192 lines.
    Spdlog,
    /// With a queue of 131,072, which is about as large as shmq's.
    SpdlogLongQueue,
}

/// Builds `source` as `program`, unless that is there already.
fn compile(program: PathBuf, mut compiler: Command, source: &str, arguments: &[&str]) -> Result<PathBuf> {
    if !program.exists() {
        compiler.current_dir(REPOSITORY).args(["-O2", "-Wall", "-Wextra", "-Werror", "-Iinclude", source]);
        program::run(compiler.args(arguments).arg("-o").arg(&program))?;
    }
    Ok(program)
}

fn compile_with_libshmq(site: &Site, program: PathBuf, source: &str, option: &str) -> Result<PathBuf> {
    let library = site.built("libshmq.so")?;
    let paths = library.to_str().zip(library.parent().and_then(Path::to_str));
    let (library, folder) = paths.context("the build's path is not UTF-8")?;
    let arguments = [option, library, "-Xlinker", "-rpath", "-Xlinker", folder];
    compile(program, Command::new(find("cc", "gcc")?), source, &arguments)
}

/// The file must have `lines` lines, numbered from 0 and again after each `period`.
fn audit(file: &Path, lines: usize, period: usize) -> Result<()> {
    let mut count = 0;
    for line in BufReader::new(File::open(file)?).lines() {
        let line = line?;
        let number = count % period;
        let wanted = format!(" request {number} took {}.{:03} ms for alice", number / 1000, number % 1000);
        ensure!(line.ends_with(&wanted), "line {count} is {line:?}");
        count += 1;
    }
    ensure!(count == lines, "{lines} lines were logged, but the file has {count}");
    Ok(())
}

impl Call {
    fn function(self) -> &'static str {
        match self {
            Self::ClockGettime => "`clock_gettime(CLOCK_BOOTTIME)`",
            Self::MacroClock | Self::MacroTicket | Self::BelowLevel => "`SHMQ_LOG`",
            Self::Logf => "`shmq_logf`, clock order",
        }
    }

    fn time(self, site: &Site, programs: &Path) -> Result<f64> {
        let option = match self {
            Self::ClockGettime => "-DCALL_CLOCK",
            Self::Logf => "-DCALL_LOGF",
            _ => "-DCALL_MACRO",
        };
        let caller = compile_with_libshmq(site, programs.join(name(self)), "bench/c/caller.c", option)?;
        let scratch = Scratch::new()?;
        let folder = site.folder()?;
        let path = scratch.join("queue");
        let output = folder.path().join("log");
        let order = if self == Self::MacroTicket { Order::Ticket } else { Order::Clock };
        let queue = Queue::create(&path, &Options::new().order(order))?;
        if self == Self::BelowLevel {
            queue.set_min_level(Level::Warning);
        }
        let mut daemon = start_shmqd(&site.built("shmqd")?, &scratch, &output, "text", Cores::new(Placement::Pinned)?)?;
        let inspector = Inspector::open(&path)?;
        let mut due = 0;
        let command = || {
            let mut command = Command::new(&caller);
            command.env("SHMQ_QUEUE", &path);
            command
        };
        let cost = burst::time(command, Company::Alone, BURST, |calls| {
            due += if matches!(self, Self::ClockGettime | Self::BelowLevel) { 0 } else { calls };
            daemon.wait_for("a burst's lines", |_| Ok(inspector.status()?.delivered == due as u64))
        })?;
        audit(&output, due, BURST).map(|()| cost)
    }
}

impl Logger {
    /// Millions of lines a second.
    fn rate(self, site: &Site, programs: &Path) -> Result<f64> {
        let scratch = Scratch::new()?;
        let folder = site.folder()?;
        let cores = Cores::new(Placement::Pinned)?;
        let output = folder.path().join("log");
        let (mut command, _daemon) = if self == Self::ShmqdText {
            Queue::create(scratch.join("queue"), &Options::new())?;
            let mut command =
                Command::new(compile_with_libshmq(site, programs.join("lines"), "bench/c/lines.c", "-g")?);
            command.arg(LINES.to_string()).env("SHMQ_QUEUE", scratch.join("queue"));
            (command, Some(start_shmqd(&site.built("shmqd")?, &scratch, &output, "text", cores)?))
        } else {
            let mut command = Command::new(compile_with_spdlog(programs.join("spdlog"))?);
            command.arg(LINES.to_string()).arg(&output);
            command.arg(if self == Self::Spdlog { "8192" } else { "131072" }).arg(cores.consumer_number().to_string());
            (command, None)
        };
        let done = on(&cores.producers, || Ok(command.output()?))?;
        ensure!(done.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&done.stderr));
        let nanoseconds: f64 = str::from_utf8(&done.stdout)?.trim().parse()?;
        audit(&output, LINES, LINES).map(|()| LINES as f64 * 1e3 / nanoseconds)
    }
}

fn compile_with_spdlog(program: PathBuf) -> Result<PathBuf> {
    let flags = Command::new(find("pkg-config", "pkg-config")?).args(["--cflags", "--libs", "spdlog"]).output()?;
    if !flags.status.success() {
        return Err(Missing::error("spdlog is missing; install the Debian package libspdlog-dev"));
    }
    let flags: Vec<_> = str::from_utf8(&flags.stdout)?.split_whitespace().collect();
    compile(program, Command::new(find("c++", "g++")?), "bench/c/lines.c", &flags)
}

pub fn measure(run: &mut Run) {
    let Some(folder) = run.attempt("formatted", run.site.folder()) else { return };
    let costs = run.take_turns("a call", Call::value_variants(), 5, |site, call| call.time(site, folder.path()));
    let caption = "Nanoseconds a call of `\"request %d took %.3f ms for %s\"`, pinned, while shmqd writes text.";
    let mut table = Table::new("Formatted calls from C", caption, ["Contender", "Call", "Time"]);
    for call in costs.contenders() {
        table.row(name(call), [call.function().to_string(), costs.figures(call).to_string()]);
    }
    print(&table);
    for (call, what, most) in [(Call::Logf, "shmq_logf", 2.5), (Call::BelowLevel, "SHMQ_LOG below the level", 0.1)] {
        let measured = ratio(costs.median(call), costs.median(Call::ClockGettime));
        run.targets.judge(format!("{what} ÷ clock_gettime"), Goal::AtMost(most), measured);
    }

    let rates = run.take_turns("lines", Logger::value_variants(), 3, |site, logger| logger.rate(site, folder.path()));
    let caption = "Millions of those lines a second, from one producer until the last is written.";
    let mut table = Table::new("Formatted lines into a file", caption, ["Contender", "Rate"]);
    for logger in rates.contenders() {
        table.row(name(logger), [rates.figures(logger)]);
    }
    print(&table);
    let spdlog = highest([Logger::Spdlog, Logger::SpdlogLongQueue].map(|logger| rates.median(logger)));
    let measured = ratio(rates.median(Logger::ShmqdText), spdlog);
    run.targets.judge("Formatted lines: shmqd ÷ spdlog", Goal::AtLeast(5.0), measured);
}
