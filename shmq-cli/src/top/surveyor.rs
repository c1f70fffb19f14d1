//! The thread that reads the queues' figures. Those by tag take time in proportion to the backlog.

use std::io;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use crate::figures::Figures;
use crate::survey::{Reading, Survey};

/// Reads `queues`, or all, every `interval`. It gives `report` the readings and the time since the ones before,
/// until that returns false.
pub fn start(
    queues: Vec<PathBuf>,
    interval: Duration,
    report: impl Fn(Vec<Reading>, Duration) -> bool + Send + 'static,
) -> io::Result<()> {
    let survey = move || {
        let mut elapsed = interval;
        let mut read_at = Instant::now();
        while report(Survey::take(&queues, Figures::with_traffic).readings, elapsed) {
            // However large the backlog, counting it takes half of a core at most.
            let spent = read_at.elapsed();
            thread::sleep(interval.saturating_sub(spent).max(spent));
            let before = std::mem::replace(&mut read_at, Instant::now());
            elapsed = read_at - before;
        }
    };
    thread::Builder::new().spawn(survey).map(drop)
}
