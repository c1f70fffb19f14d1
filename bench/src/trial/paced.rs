//! A program that logs numbered requests in rounds of timed bursts, when it is told to. `c/paced.cpp` has the protocol.

use super::requests::{Lines, PATH, milliseconds};
use crate::machine::cores::Cores;
use crate::machine::program::Program;
use anyhow::{Context, Result, ensure};
use shmq_core::Queue;
use std::hint::black_box;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Round {
    /// In each burst.
    pub calls: u32,
    pub bursts: u32,
    /// Before each burst. Zero stands for a flush.
    pub pause: Duration,
}

/// Nanoseconds a call: in each burst, and over the whole round until its last line was written.
pub struct Times {
    pub bursts: Vec<f64>,
    pub until_written: f64,
}

/// A caller with its daemon, if it has one. Both are stopped between its rounds, so that an idle backend disturbs
/// no other contender.
pub struct Caller {
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    programs: Vec<Program>,
    requests: u32,
}

impl Caller {
    pub fn start(mut command: Command, daemon: Option<Program>, cores: Cores) -> Result<Self> {
        let mut program = Program::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()), cores.producers)?;
        let (orders, answers) = program.pipes().context("the caller has no pipes")?;
        Ok(Self {
            orders,
            answers: BufReader::new(answers),
            programs: [program].into_iter().chain(daemon).collect(),
            requests: 0,
        })
    }

    pub fn run(&mut self, Round { calls, bursts, pause }: Round) -> Result<Times> {
        self.programs.iter().try_for_each(Program::resume)?;
        writeln!(self.orders, "{calls} {bursts} {}", pause.as_micros())?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        self.programs.iter().try_for_each(Program::suspend)?;
        self.requests += calls * bursts;
        let each = answer.split_whitespace().map(|nanos| Ok(nanos.parse::<f64>()? / f64::from(calls)));
        let mut times = each.collect::<Result<Vec<_>>>()?;
        let whole = times.pop().context("the caller ended early")?;
        Ok(Times { bursts: times, until_written: whole / f64::from(bursts) })
    }

    /// Ends it, and checks that `output` has every line.
    pub fn finish(self, output: &Path) -> Result<()> {
        Lines::open(output)?.expect(0..self.requests)
    }
}

/// The caller for Rust's macro, on a producer of its own.
pub fn serve(queue: &Path) -> Result<()> {
    let mut producer = Queue::open(queue)?.producer("bench")?;
    let patience = Some(Duration::from_secs(20));
    let mut next = 0;
    for order in std::io::stdin().lines() {
        let numbers = order?.split(' ').map(str::parse).collect::<Result<Vec<u32>, _>>()?;
        let [calls, bursts, pause] = numbers[..].try_into()?;
        let pause = Duration::from_micros(pause.into());
        let mut times = vec![Duration::ZERO; bursts as usize];
        let first = Instant::now();
        for time in &mut times {
            let end = Instant::now() + pause;
            if pause.is_zero() {
                ensure!(producer.flush(patience), "cannot flush");
            } else if calls == 1 {
                std::thread::sleep(pause);
            }
            // This also warms the stopwatch up.
            while Instant::now() < end {}
            let path = black_box(PATH);
            let start = Instant::now();
            for request in next..next + calls {
                _ = shmq_core::info!(producer, "request {} took {:.3} ms for {}", request, milliseconds(request), path);
            }
            *time = start.elapsed();
            next += calls;
        }
        ensure!(producer.flush(patience), "cannot flush");
        times.push(first.elapsed());
        println!("{}", times.iter().map(|time| format!("{} ", time.as_nanos())).collect::<String>());
    }
    Ok(())
}
