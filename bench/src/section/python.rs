//! Python's `logging` through the package's handler, beside the usual ways into a file.
//! `python/loggers.py` has the contenders.

use crate::machine::Missing;
use crate::machine::program::{find, run as run_to_end};
use crate::machine::scratch::Scratch;
use crate::report::{Goal, Table, highest, ratio};
use crate::run::{REPOSITORY, Run, Site, name, print};
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const WORKERS: usize = 4;
const CALLS: usize = 200_000;
const LINES_A_WORKER: usize = 50_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Logger {
    ShmqHandler,
    FileHandler,
    FileHandlerWithTime,
    QueueHandler,
    LoguruEnqueue,
    ConcurrentLogHandler,
}

const ONE_PROCESS: [Logger; 3] = [Logger::ShmqHandler, Logger::FileHandler, Logger::FileHandlerWithTime];
const MANY_PROCESSES: [Logger; 4] =
    [Logger::ShmqHandler, Logger::QueueHandler, Logger::LoguruEnqueue, Logger::ConcurrentLogHandler];

/// Whether `--only` leaves any of its contenders.
pub fn is_among(only: &[String]) -> bool {
    only.is_empty() || Logger::value_variants().iter().any(|&logger| only.contains(&name(logger)))
}

/// Installs the wheel and the peers beside `build`, and gives that environment's interpreter.
/// It needs the network, which the benchmark's namespaces do not have.
pub fn prepare(build: &Path) -> Result<PathBuf> {
    find("python3", "python3-venv")?;
    eprintln!("shmq-bench: installing the wheel and its peers");
    let target = std::path::absolute(build)?.parent().context("--build is not in a target folder")?.to_owned();
    let mut make = Command::new("make");
    make.args(["-C", REPOSITORY, "bench-python-environment"]).env("CARGO_TARGET_DIR", &target);
    run_to_end(&mut make).map_err(|error| Missing::error(format!("{error:#}")))?;
    Ok(target.join("python-bench/bin/python"))
}

/// Every worker's lines must be there, whole, once and in order.
fn check_lines(log: &str, workers: usize, lines: usize) -> Result<()> {
    let mut counts = vec![0; workers];
    for line in log.lines() {
        let numbers = line.split_once("<worker ").and_then(|(_, rest)| {
            let (worker, number) = rest.split_once("> served /index.html in 9.5 ms")?.0.split_once(" line ")?;
            Some((counts.get_mut(worker.parse::<usize>().ok()?)?, number.parse::<usize>().ok()?))
        });
        let (count, number) = numbers.with_context(|| format!("the file has the line {line:?}"))?;
        ensure!(number == *count, "the line {line:?} is out of turn");
        *count += 1;
    }
    ensure!(
        counts.iter().all(|&count| count == lines),
        "each worker logged {lines} lines, and the file has {counts:?}"
    );
    Ok(())
}

/// With no workers, the program itself logs.
fn seconds(site: &Site, python: &Path, logger: Logger, workers: usize, lines: usize) -> Result<f64> {
    let queues = Scratch::new()?;
    let folder = site.folder()?;
    let log = folder.path().join("app.log");
    let mut command = Command::new(python);
    command.arg("-B").arg(Path::new(REPOSITORY).join("bench/python/loggers.py")).env("SHMQ_DIR", queues.path());
    let output = command.args([name(logger), workers.to_string(), lines.to_string()]).arg(&log).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    check_lines(&fs::read_to_string(&log)?, workers.max(1), lines)?;
    Ok(str::from_utf8(&output.stdout)?.trim().parse()?)
}

pub fn measure(run: &mut Run) {
    let Some(prepared) = run.python.take() else { return };
    let Some(python) = run.attempt("installing the Python package", prepared) else { return };

    let calls = run.take_turns("one Python process", &ONE_PROCESS, 5, |site, logger| {
        Ok(seconds(site, &python, logger, 0, CALLS)? * 1e6 / CALLS as f64)
    });
    let caption =
        "Microseconds for `logger.info` with three arguments, in one process. `file-handler` has no formatter.";
    let mut table = Table::new("A logging call from Python", caption, ["Handler", "Call"]);
    calls.contenders().for_each(|logger| table.row(name(logger), [calls.figures(logger)]));
    print(&table);
    let speed_up = ratio(calls.median(Logger::FileHandler), calls.median(Logger::ShmqHandler));
    run.targets.judge("Python, a call: FileHandler ÷ shmq.Handler", Goal::AtLeast(1.3), speed_up);

    let rates = run.take_turns("four Python workers", &MANY_PROCESSES, 3, |site, logger| {
        Ok((WORKERS * LINES_A_WORKER) as f64 / seconds(site, &python, logger, WORKERS, LINES_A_WORKER)? / 1e3)
    });
    let caption = "Thousands of lines a second, each with its time, level and pid, until the last is in the file.";
    let mut table = Table::new("Four Python workers into one file", caption, ["Handler", "Rate"]);
    rates.contenders().for_each(|logger| table.row(name(logger), [rates.figures(logger)]));
    print(&table);
    let best_peer = highest(MANY_PROCESSES[1..].iter().map(|&peer| rates.median(peer)));
    let lead = ratio(rates.median(Logger::ShmqHandler), best_peer);
    run.targets.judge("Python, four workers: lines a second ÷ the best peer's", Goal::AtLeast(4.0), lead);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(lines: &[(usize, usize)]) -> Result<()> {
        let line = |(worker, number): &_| format!("x: <worker {worker} line {number}> served /index.html in 9.5 ms\n");
        check_lines(&lines.iter().map(line).collect::<String>(), 2, 2)
    }

    #[test]
    fn lost_repeated_reordered_and_torn_lines_are_caught() {
        assert!(check(&[(0, 0), (1, 0), (1, 1), (0, 1)]).is_ok());
        assert!(check(&[(0, 0), (1, 0), (1, 1)]).is_err());
        assert!(check(&[(0, 0), (1, 0), (1, 0), (0, 1)]).is_err());
        assert!(check(&[(0, 1), (1, 0), (1, 1), (0, 0)]).is_err());
        assert!(check_lines("<worker 0 line 0> served /ind\n", 1, 1).is_err());
    }
}
