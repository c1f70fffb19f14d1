//! C programs make calls in timed bursts, and this process collects what they send.

use crate::machine::cores::{Cores, Placement, on};
use crate::machine::program::Program;
use crate::report::Series;
use crate::transport::Receiver;
use anyhow::{Context, Result, ensure};
use nix::sched::CpuSet;
use nix::time::ClockId;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

pub const MESSAGE: &str = "the quick brown fox jumps over the lazy dog, in sixty-four bytes";
/// Long enough for every caller to wake and be spinning at the start.
const NOTICE: Duration = Duration::from_millis(1);
const PATIENCE: Duration = Duration::from_secs(20);
/// Bursts that do not count: they take every page of a queue or a trace buffer once.
const WARM_UP: usize = 6;
const TIMED: usize = 9;
/// Two bursts count as parallel if they share this much of the shorter one.
const OVERLAP: f64 = 0.9;
const MOST_BURSTS: usize = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Company {
    /// One caller; its records are collected on the other core as they come.
    Consumer,
    /// One caller; its records are collected between bursts.
    Alone,
    /// A caller on each core; their records are collected between bursts.
    Pair,
}

struct Caller {
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    _program: Program,
}

impl Caller {
    /// A caller that has a core to itself stays awake between bursts. On a virtual machine, one that was woken from the
    /// other core just before a burst ran it at the speed of a shared physical core in every trial.
    fn start(mut command: Command, core: CpuSet, stays_awake: bool) -> Result<Self> {
        command.arg(MESSAGE).args(stays_awake.then_some("awake"));
        let mut program = Program::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()), core)?;
        let (orders, answers) = program.pipes().context("the caller has no pipes")?;
        Ok(Self { orders, answers: BufReader::new(answers), _program: program })
    }

    /// When its burst began and ended, in nanoseconds.
    fn answer(&mut self) -> Result<(f64, f64)> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let (begin, end) = line.trim_end().split_once(' ').context("the caller ended early")?;
        Ok((begin.parse()?, end.parse()?))
    }
}

/// The median nanoseconds a call, over bursts of `calls`. After or during each, `collect` is told
/// how many records are due.
pub fn time(
    command: impl Fn() -> Command,
    company: Company,
    calls: usize,
    mut collect: impl FnMut(usize) -> Result<()>,
) -> Result<f64> {
    let cores = Cores::new(Placement::Pinned)?;
    let mut callers = Vec::new();
    for core in [cores.producers, cores.consumer].into_iter().take(if company == Company::Pair { 2 } else { 1 }) {
        callers.push(Caller::start(command(), core, core == cores.producers)?);
    }
    let mut burst = || {
        let start = Duration::from(ClockId::CLOCK_MONOTONIC.now()?) + NOTICE;
        let order = format!("{calls} {}\n", start.as_nanos());
        callers.iter_mut().try_for_each(|caller| caller.orders.write_all(order.as_bytes()))?;
        if company == Company::Consumer {
            collect(calls)?;
        }
        let spans = callers.iter_mut().map(Caller::answer).collect::<Result<Vec<_>>>()?;
        if company != Company::Consumer {
            collect(calls * spans.len())?;
        }
        let one = spans[0];
        let other = spans[spans.len() - 1];
        let lengths = [one.1 - one.0, other.1 - other.0];
        let parallel = one.1.min(other.1) - one.0.max(other.0) >= OVERLAP * lengths[0].min(lengths[1]);
        Ok(parallel.then_some(lengths[0].midpoint(lengths[1]) / calls as f64))
    };
    let costs = on(&cores.consumer, || {
        (0..MOST_BURSTS).filter_map(|_| burst().transpose()).take(WARM_UP + TIMED).collect::<Result<Vec<_>>>()
    })?;
    let timed: Series = costs.into_iter().skip(WARM_UP).collect();
    timed
        .median()
        .map(|median| median.value)
        .context("the callers never ran at the same time; try again on a quiet machine")
}

/// The mean nanoseconds of a new process's first `calls` calls, with no warm-up.
pub fn time_first(command: Command, calls: usize) -> Result<f64> {
    let mut caller = Caller::start(command, Cores::new(Placement::Pinned)?.producers, false)?;
    writeln!(caller.orders, "{calls} 0")?;
    let (begin, end) = caller.answer()?;
    Ok((end - begin) / calls as f64)
}

/// Receives exactly `due` records, each of which must end with the message.
pub fn collect(receiver: &mut impl Receiver, due: usize) -> Result<()> {
    let start = Instant::now();
    let mut received = 0;
    let mut intact = true;
    while received < due {
        let count = receiver.drain(|record| intact &= record.ends_with(MESSAGE.as_bytes()))?;
        received += count;
        if receiver.has_caught_up(count) && received < due {
            ensure!(start.elapsed() < PATIENCE, "{due} records were sent, but {received} arrived");
            receiver.rest()?;
        }
    }
    ensure!(intact && received == due, "a record arrived that was never sent");
    Ok(())
}
