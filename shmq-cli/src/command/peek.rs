//! `shmq peek`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use shmq_core::{Inspector, Limit};

use crate::display::DisplayOptions;
use crate::filter::FilterOptions;
use crate::screen::shown;
use crate::stop::Stop;

/// Nothing wakes a reader that may not write, so it polls. Its pause doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// Show the pending records without taking them out of the queue
///
/// It needs read permission only, and works beside a consumer and on a copy of the file. Records
/// that the consumer's pace puts out of reach are reported as missed, whatever the filters.
#[derive(Args)]
#[command(after_help = "Examples:\n  shmq peek app --pid 4711 | tail\n  shmq peek app --follow --level warning\n  \
                        shmq peek app --since 10m --grep timeout --pretty")]
pub struct Peek {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// Go on with new records until interrupted, or until the time of --until
    #[arg(short, long)]
    follow: bool,

    #[command(flatten)]
    filters: FilterOptions,

    #[command(flatten)]
    display: DisplayOptions,
}

impl Peek {
    pub fn run(&self) -> Result<()> {
        let mut matcher = self.filters.matcher()?;
        let mut printer = self.display.printer(false, Stop::default())?;
        let inspector = Inspector::open(&self.queue)?;
        self.filters.explain_times(self.display.local);
        let mut peek = inspector.peek();
        let mut end = None;
        let mut pause = FIRST_PAUSE;
        while printer.is_wanted() {
            if end.is_none() && (!self.follow || matcher.range().is_over()) {
                end = Some(peek.mark());
            }
            let limit = end.map_or(Limit::default(), |end| Limit::default().before(end));
            let mut entries = peek.next_entries(limit)?.peekable();
            if entries.peek().is_some() {
                printer.print(entries.filter(|entry| matcher.wants(entry)))?;
                pause = FIRST_PAUSE;
            } else if end.is_some() {
                break;
            } else if !inspector.is_at_path() {
                bail!("cannot follow queue {}: it was removed", shown(inspector.path()));
            } else {
                std::thread::sleep(pause);
                pause = LONGEST_PAUSE.min(2 * pause);
            }
        }
        Ok(())
    }
}
