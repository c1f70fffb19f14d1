//! Many producers and a large queue, beside a tenth of both.

use crate::machine::cores::{Cores, Placement};
use crate::machine::crew::{Crew, park};
use crate::machine::scratch::Scratch;
use crate::machine::shared::{Counters, Gauge};
use crate::machine::{Missing, proc_bytes};
use crate::record::{Checker, Source};
use crate::report::{Goal, Series, Table, ratio};
use crate::run::{Run, print};
use crate::transport::{Contender, Receiver};
use anyhow::{Result, ensure};
use shmq_core::{Options, Queue};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

const PRODUCERS: [usize; 2] = [410, 4096];
const BYTES_A_PRODUCER: usize = 1 << 20;
const RECORD: usize = 256;
/// With their frames, these fill two thirds of the queue.
const RECORDS_A_PRODUCER: usize = 2560;
/// Producers give way after this many records, so that the consumer has lanes to merge.
const TURN: usize = 64;
const MEMORY_NEEDED: u64 = 6 << 30;
/// How much slower ten times the size may be, and still count as flat.
const FLAT: Goal = Goal::AtMost(1.25);

/// Microseconds for the median attach, and nanoseconds for a record drained.
fn attach_and_drain(producers: usize) -> Result<[f64; 2]> {
    let cores = Cores::new(Placement::Unpinned)?;
    let scratch = Scratch::new()?;
    let path = scratch.join("queue");
    Queue::create(&path, &Options::new().size((producers * BYTES_A_PRODUCER) as u64).producers(producers as u32))?;
    let attach_times = Counters::new(producers)?;
    let received = Counters::new(producers)?;
    let all_attached = Gauge::new()?;
    let filled = Gauge::new()?;

    let mut crew = Crew::default();
    for (number, attach_time) in attach_times.iter().enumerate() {
        crew.fork(&cores.producers, || {
            let mut source = Source::<RECORD>::new(number);
            let start = Instant::now();
            let mut producer = Queue::open(&path)?.producer("scale")?;
            source.next(|record| producer.append(record))?;
            attach_time.store(start.elapsed().as_nanos() as u64, Relaxed);
            all_attached.sleep_until(1);
            for sent in 1..RECORDS_A_PRODUCER {
                source.next(|record| producer.append(record))?;
                if sent % TURN == 0 {
                    std::thread::yield_now();
                }
            }
            filled.advance();
            park()
        })?;
        crew.wait_for("a producer to attach", || attach_time.load(Relaxed) != 0)?;
    }
    all_attached.advance();
    crew.wait_for("the queue to fill", || filled.get() as usize == producers)?;

    let mut consumer = Queue::open(&path)?.consumer()?;
    let mut checker = Checker::<RECORD>::new(&received);
    let start = Instant::now();
    while consumer.drain(|record| checker.check(record))? != 0 {}
    let took = start.elapsed();
    checker.verdict()?;
    let sent = (producers * RECORDS_A_PRODUCER) as u64;
    let arrived = received.sum();
    ensure!(arrived == sent, "{sent} records were sent, but {arrived} arrived");
    let attach: Series = attach_times.iter().map(|time| time.load(Relaxed) as f64 / 1e3).collect();
    Ok([attach.median().map_or(0.0, |median| median.value), took.as_nanos() as f64 / sent as f64])
}

pub fn measure(run: &mut Run) {
    let outcomes = run.take_turns("scale", &[Contender::ShmqClock], 2, |_, _| {
        if proc_bytes(&std::fs::read_to_string("/proc/meminfo")?, "MemAvailable") < Some(MEMORY_NEEDED) {
            return Err(Missing::error(format!("it needs {} GiB of free memory", MEMORY_NEEDED >> 30)));
        }
        Ok([attach_and_drain(PRODUCERS[0])?, attach_and_drain(PRODUCERS[1])?])
    });
    for contender in outcomes.contenders() {
        let series = |row: usize, column: usize| outcomes.series(contender, |rows| rows[row][column]);
        let caption = format!(
            "Clock order. Processes attach one by one and fill two thirds of the queue with records of {RECORD} bytes, which one consumer then drains."
        );
        let mut table = Table::new("Scale", &caption, ["Producers", "Queue, MiB", "Attach, µs", "Drain, ns a record"]);
        for (row, producers) in PRODUCERS.into_iter().enumerate() {
            let size = (producers * BYTES_A_PRODUCER) >> 20;
            table.row(producers, [size.to_string(), series(row, 0).to_string(), series(row, 1).to_string()]);
        }
        print(&table);
        for (column, what) in ["Attach time", "Drain time a record"].into_iter().enumerate() {
            let growth = ratio(series(1, column).median(), series(0, column).median());
            run.targets.judge(format!("{what}: 4,096 producers and 4 GiB ÷ a tenth"), FLAT, growth);
        }
    }
}
