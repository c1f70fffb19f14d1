//! This process logs numbered requests in timed bursts, and checks between them that every line is in the file.

use crate::report::Series;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const PATH: &str = "/index.html";
/// Every logger has room for a whole burst.
pub const BURST: u32 = 100_000;
/// Bursts that do not count: they take every page of a buffer once.
const WARM_UP: u32 = 6;
const TIMED: u32 = 9;
const PATIENCE: Duration = Duration::from_secs(20);

/// What a request is said to have taken.
#[inline(always)]
pub fn milliseconds(request: u32) -> f64 {
    f64::from(request) * 0.0137
}

/// A log file that is still being written.
pub struct Lines(BufReader<File>);

impl Lines {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(BufReader::with_capacity(1 << 16, File::open(path)?)))
    }

    /// Waits for the next lines, which must be those of `requests`, in order.
    pub fn expect(&mut self, requests: Range<u32>) -> Result<()> {
        let start = Instant::now();
        let mut line = String::new();
        for request in requests {
            line.clear();
            while self.0.read_line(&mut line).map(|_| !line.ends_with('\n'))? {
                ensure!(start.elapsed() < PATIENCE, "the line of request {request} was never written");
                sleep(Duration::from_millis(1));
            }
            let due = format!("request {request} took {:.3} ms for {PATH}\n", milliseconds(request));
            ensure!(line.ends_with(&due), "the file has {line:?} where {due:?} is due");
        }
        Ok(())
    }
}

/// The median nanoseconds a call. `settle` is given each burst's requests once it is over.
#[inline(never)]
pub fn time(mut call: impl FnMut(u32), mut settle: impl FnMut(Range<u32>) -> Result<()>) -> Result<f64> {
    let mut costs = Vec::new();
    for burst in 0..WARM_UP + TIMED {
        let requests = burst * BURST..(burst + 1) * BURST;
        let start = Instant::now();
        requests.clone().for_each(&mut call);
        costs.push(start.elapsed().as_nanos() as f64 / f64::from(BURST));
        settle(requests)?;
    }
    Series::from_iter(costs.split_off(WARM_UP as usize))
        .median()
        .map(|median| median.value)
        .context("no burst was timed")
}

/// The same for calls whose lines go to `output`. `flush` is not timed.
pub fn time_into(output: &Path, call: impl FnMut(u32), flush: impl Fn()) -> Result<f64> {
    let mut lines = Lines::open(output)?;
    time(call, |requests| {
        flush();
        lines.expect(requests)
    })
}
