//! `shmq top`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use shmq_core::Inspector;
use shmq_text::value;

use super::options::Selection;
use crate::top::{self, Sort};

/// Watch queues, their tags and their latest lines live
///
/// It opens on the queue in most trouble. Keys: Tab goes to the next queue; the up and down arrows
/// choose a tag; r, d and b sort by rate, drops or backlog; p lists processes and t threads, and g
/// also those that have gone; q quits.
#[derive(Args)]
#[command(after_help = "Example:\n  shmq top app --sort drops")]
pub struct Top {
    #[command(flatten)]
    pub selection: Selection,

    /// The time between readings, from 50ms to 1h
    #[arg(short = 'n', long, value_name = "DURATION", default_value = "1s", value_parser = interval)]
    interval: Duration,

    /// What the tags and producers are sorted by at first
    #[arg(short, long, value_name = "KEY", default_value = "rate", ignore_case = true)]
    sort: Sort,
}

fn interval(text: &str) -> Result<Duration, String> {
    let is_sensible = |interval: &Duration| (50..=3_600_000).contains(&interval.as_millis());
    Some(value::duration(text)?).filter(is_sensible).ok_or_else(|| "expected 50ms to 1h".into())
}

impl Top {
    pub fn run(&self) -> Result<()> {
        for queue in &self.selection.queues {
            Inspector::open(queue)?;
        }
        if !io::stdout().is_terminal() {
            bail!("top needs a terminal; for a pipe or a file, use `shmq ls` or `shmq stat`");
        }
        top::watch(&self.selection.queues, self.interval, self.sort)
    }
}
