//! How far quick stamps stray from the kernel's clock, which is how far apart two threads' appends must be for FIFO.

use crate::machine::cores::{Cores, Placement, on};
use crate::machine::scratch::Scratch;
use crate::record::scramble;
use crate::report::{Estimate, Goal, Table};
use crate::run::{Run, print};
use anyhow::Result;
use nix::time::ClockId;
use shmq_core::{Limit, Options, Order, Queue};
use std::time::{Duration, Instant, UNIX_EPOCH};

/// As `Order::Quick` states it.
const STATED_NANOS: f64 = 5000.0;
/// So many records fit in a default queue.
const BATCH: usize = 200_000;

fn boot_clock() -> Result<i128> {
    Ok(Duration::from(ClockId::CLOCK_BOOTTIME.now()?).as_nanos() as i128)
}

/// The stamps that were checked, and the most nanoseconds by which one was before its append began, or after it ended.
fn stray(window: Duration) -> Result<[i128; 3]> {
    let scratch = Scratch::new()?;
    let queue = Queue::create(scratch.join("queue"), &Options::new().order(Order::Quick))?;
    let (mut producer, mut consumer) = (queue.producer("bench")?, queue.consumer()?);
    let cores = Cores::new(Placement::Pinned)?;
    let [mut stamps, mut behind, mut ahead] = [0; 3];
    let mut spans = Vec::with_capacity(BATCH);
    let start = Instant::now();
    while start.elapsed() < window {
        spans.clear();
        while spans.len() < BATCH {
            // Runs of any length, each on the other core or after a pause.
            let random = scramble(stamps as u64 + spans.len() as u64) as usize;
            std::thread::sleep(Duration::from_micros([0, 0, 100, 3000][random % 4]));
            on(&[cores.consumer, cores.producers][random / 4 % 2], || {
                for _ in 0..(1 + random / 8 % 30_000).min(BATCH - spans.len()) {
                    let before = boot_clock()?;
                    producer.append(b"")?;
                    spans.push((before, boot_clock()?));
                }
                Ok(())
            })?;
        }
        let batch = consumer.take(Limit::entries(usize::MAX))?;
        // What the consumer adds to a stamp, from where docs/format.md has it.
        let mut offset = [0; 8];
        std::os::unix::fs::FileExt::read_exact_at(&std::fs::File::open(queue.path())?, &mut offset, 912)?;
        for (record, (before, after)) in batch.records().zip(&spans) {
            let stamp =
                record.time().duration_since(UNIX_EPOCH)?.as_nanos() as i128 - i128::from(u64::from_ne_bytes(offset));
            (stamps, behind, ahead) = (stamps + 1, behind.max(before - stamp), ahead.max(stamp - after));
        }
        batch.ack();
    }
    Ok([stamps, behind, ahead])
}

pub fn measure(run: &mut Run) {
    let Some([stamps, behind, ahead]) = run.attempt("quick stamps", stray(run.window(10_000))) else { return };
    let caption = "The most nanoseconds by which a stamp lay outside of its append, by the kernel's clock. The thread \
                   pauses and changes cores as it goes.";
    let mut table = Table::new("Quick stamps", caption, ["Stamps", "Before its start", "After its end"]);
    table.row(stamps.to_string(), [behind, ahead]);
    print(&table);
    let share = Estimate::exactly((behind + ahead) as f64 / STATED_NANOS);
    run.targets.judge("Quick stamps: their widest stray ÷ the stated 5 µs", Goal::AtMost(0.5), Some(share));
}
