//! `shmq drain`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use shmq_core::{Limit, Queue};
use shmq_figures::traffic::Counter;
use shmq_text::format::Format;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::display::{self, Printer, RECHECK};
use crate::screen::shown;
use crate::stop::Stop;

/// Write the pending records to standard output and take them out of the queue
///
/// A record leaves the queue only once it has been written whole. A queue has one consumer at a
/// time; to read beside shmqd, use peek.
#[derive(Args)]
#[command(after_help = "Example:\n  shmq drain app --format json >> app.log")]
pub struct Drain {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// Go on with new records until interrupted
    #[arg(short, long)]
    follow: bool,

    /// What a record becomes
    #[arg(long, default_value = "text", value_parser = display::format())]
    format: Format,
}

impl Drain {
    pub fn run(&self) -> Result<()> {
        let stop = Stop::on(&[SIGINT, SIGTERM])?;
        let queue = Queue::open(&self.queue)?;
        let mut consumer = queue.consumer()?;
        let mut printer = Printer::new(self.format, stop.clone());
        let mut counter = if self.follow { Counter::of(&queue) } else { Counter::if_begun(&queue) };
        let limit = if self.follow { Limit::default() } else { Limit::default().before(consumer.mark()?) };
        while !stop.is_set() {
            let batch = consumer.take(limit)?;
            if batch.is_empty() && !self.follow {
                // Otherwise the blocks of producers that have gone would count as used.
                return Ok(consumer.reclaim()?);
            }
            let outcome = printer.print(batch.iter());
            counter.ack_prefix(batch, printer.printed());
            outcome?;
            while self.follow && !consumer.wait(Some(RECHECK))? {
                if !printer.is_wanted() {
                    return Ok(());
                }
                if !queue.is_at_path() && !consumer.has_producers() && !consumer.wait(Some(RECHECK))? {
                    bail!("cannot follow queue {}: it was removed", shown(queue.path()));
                }
            }
        }
        if !self.follow {
            bail!("interrupted; the records that were not written are still in the queue");
        }
        Ok(())
    }
}
