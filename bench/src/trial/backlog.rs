//! Timing a daemon that works off lines which were all there before it started.

use crate::logging::audit::Audit;
use crate::machine::program::Program;
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::time::{Duration, Instant};

/// A file that has not grown for so long is taken to be complete.
const QUIET: Duration = Duration::from_millis(1500);

/// A file's size, and when it was first seen to have it.
#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    bytes: u64,
}

/// How a daemon's file has grown.
pub struct Growth<'a> {
    output: &'a Path,
    /// In order, and never empty.
    readings: Vec<Reading>,
}

impl<'a> Growth<'a> {
    /// Follows the file from `started`, when there was none, until it has stopped growing.
    pub fn watch(daemon: &mut Program, output: &'a Path, started: Instant) -> Result<Self> {
        let mut readings = vec![Reading { at: started, bytes: 0 }];
        loop {
            let last = readings[readings.len() - 1];
            let mut now = last;
            daemon.wait_for("its file to grow", |_| {
                now = Reading { bytes: output.metadata().map_or(0, |file| file.len()), at: Instant::now() };
                Ok(now.bytes > last.bytes || (last.bytes > 0 && now.at - last.at > QUIET))
            })?;
            if now.bytes <= last.bytes {
                return Ok(Self { output, readings });
            }
            readings.push(now);
        }
    }

    /// Leaves out the daemon's start, up to its first write.
    pub fn since_first_write(mut self) -> Self {
        self.readings.remove(0);
        self
    }

    /// Lines a second, once the file is seen to hold what was `sent`.
    pub fn rate(self, audit: Audit, daemon: &mut Program, sent: &[u64]) -> Result<f64> {
        let (from, to) = span(&self.readings).context("the file was written too soon to be timed")?;
        let lines = audit.follow(daemon, self.output, sent, from.bytes..to.bytes)?;
        let size = self.output.metadata()?.len();
        ensure!(size - to.bytes <= size / 100, "the daemon paused for over {QUIET:?}, so its end was not timed");
        Ok(lines as f64 / (to.at - from.at).as_secs_f64())
    }
}

/// It ends a thousandth before the file does, since rsyslog keeps its last buffer for a second.
fn span(readings: &[Reading]) -> Option<(Reading, Reading)> {
    let (first, later) = readings.split_first()?;
    let size = later.last()?.bytes;
    Some((*first, *later.iter().find(|reading| reading.bytes >= size - size / 1000)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_last_buffer_is_left_out_and_a_stall_is_not() {
        let start = Instant::now();
        let seconds = |sizes: &[(u64, u64)]| {
            let reading = |&(second, bytes)| Reading { at: start + Duration::from_secs(second), bytes };
            span(&Vec::from_iter(sizes.iter().map(reading))).map(|(from, to)| (to.at - from.at).as_secs())
        };
        assert_eq!(seconds(&[(0, 0), (1, 5000), (2, 9995), (3, 10_000)]), Some(2));
        assert_eq!(seconds(&[(0, 0), (1, 5000), (2, 9900), (3, 10_000)]), Some(3));
        assert_eq!(seconds(&[(1, 10_000)]), None);
    }
}
