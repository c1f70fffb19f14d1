//! How long one append keeps its caller.

use crate::machine::cores::Placement;
use crate::machine::shared::{Counters, Gauge};
use crate::report::{Goal, Table, lowest, ratio};
use crate::run::{Run, name, print};
use crate::transport::Contender;
use crate::trial::flow::{Flow, Pace};
use crate::trial::window::stage;
use anyhow::{Result, ensure};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Slow enough for every contender's consumer, so that no append waits for room.
const INTERVAL: Duration = Duration::from_micros(5);
const QUANTILES: [f64; 4] = [0.5, 0.99, 0.999, 1.0];
const P99_9: usize = 2;

/// Sends at a steady rate, and keeps the nanoseconds that each send of the window took.
struct Timed(Counters);

impl Pace for Timed {
    fn produce(&self, _: usize, stage: &Gauge, mut send: impl FnMut() -> Result<()>) -> Result<()> {
        let mut samples = self.0.iter();
        while stage.get() < stage::STOP {
            let start = Instant::now();
            send()?;
            let took = start.elapsed();
            if let Some(sample) = (stage.get() == stage::MEASURE).then(|| samples.next()).flatten() {
                sample.store((took.as_nanos() as u64).max(1), Relaxed);
            }
            while start.elapsed() < INTERVAL {}
        }
        Ok(())
    }
}

fn quantiles(contender: Contender, window: Duration) -> Result<[f64; 4]> {
    let timed = Timed(Counters::new(window.div_duration_f64(INTERVAL) as usize)?);
    contender.enter::<64, _>(Flow { busy: 1, idle: 0, placement: Placement::Pinned, window, pace: &timed })?;
    let mut samples: Vec<_> = timed.0.iter().map(|sample| sample.load(Relaxed)).take_while(|&took| took != 0).collect();
    ensure!(!samples.is_empty(), "no append fell in the window; give a longer --window");
    samples.sort_unstable();
    Ok(QUANTILES.map(|share| samples[(share * samples.len() as f64).ceil() as usize - 1] as f64))
}

pub fn measure(run: &mut Run) {
    let window = run.window(300);
    let contenders = [&Contender::SHMQ[..], &Contender::PEERS].concat();
    let outcomes = run.take_turns("append latency", &contenders, 5, |_, contender| quantiles(contender, window));
    let caption = format!(
        "Nanoseconds for one append of 64 bytes, one reading of the clock included; one append every {INTERVAL:?}, pinned."
    );
    let mut table = Table::new("Append latency", &caption, ["Contender", "p50", "p99", "p99.9", "Maximum"]);
    for contender in outcomes.contenders() {
        table.row(name(contender), (0..QUANTILES.len()).map(|column| outcomes.series(contender, |row| row[column])));
    }
    print(&table);

    let tail = |contender| outcomes.series(contender, |row| row[P99_9]).median();
    let best_peer = lowest(Contender::PEERS.map(tail));
    for shmq in Contender::SHMQ {
        run.targets.judge(
            format!("Append p99.9: {} ÷ the lowest peer", name(shmq)),
            Goal::Below(1.0),
            ratio(tail(shmq), best_peer),
        );
    }
}
