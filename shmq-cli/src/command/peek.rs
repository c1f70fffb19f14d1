//! `shmq peek`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use shmq_core::{Cause, Entry, Inspector, Level, Limit, Origin};
use shmq_program::format::Format;

use super::options;
use crate::printer::Printer;
use crate::screen::shown;
use crate::stop::Stop;

/// The shortest and the longest pause between looks. Nothing wakes a reader that may not write.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(20)];

/// Show the pending records without taking them out of the queue
///
/// It needs read permission only, and works beside a consumer and on a copy of the file. Records
/// that the consumer's pace puts out of reach are reported as missed, whatever the filters.
#[derive(Args)]
#[command(after_help = "Examples:\n  shmq peek app --pid 4711 | tail\n  shmq peek app --follow --level warning")]
pub struct Peek {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// Go on with new records until interrupted
    #[arg(short, long)]
    follow: bool,

    /// What a record becomes
    #[arg(long, default_value = "text", value_parser = options::format())]
    format: Format,

    /// Only records of this level or a more severe one
    #[arg(short, long, default_value = "debug", value_parser = options::level())]
    level: Level,

    /// Only this process's records; may be repeated
    #[arg(short, long, value_delimiter = ',')]
    pid: Vec<u32>,

    /// Only records with exactly this tag; may be repeated
    #[arg(short, long, value_parser = options::tag())]
    tag: Vec<OsString>,
}

impl Peek {
    pub fn run(&self) -> Result<()> {
        let inspector = Inspector::open(&self.queue)?;
        let (mut peek, mut printer) = (inspector.peek(), Printer::new(self.format, Stop::default()));
        let limit = if self.follow { Limit::default() } else { Limit::default().before(peek.mark()) };
        let mut pause = PAUSES[0];
        while printer.is_wanted() {
            let mut entries = peek.next_entries(limit)?.peekable();
            if entries.peek().is_some() {
                printer.print(entries.filter(|entry| self.wants(entry)))?;
                pause = PAUSES[0];
            } else if !self.follow {
                break;
            } else if !inspector.is_at_path() {
                bail!("cannot follow queue {}: it was removed", shown(inspector.path()));
            } else {
                std::thread::sleep(pause);
                pause = PAUSES[1].min(2 * pause);
            }
        }
        Ok(())
    }

    fn wants(&self, entry: &Entry) -> bool {
        let is_chosen = |origin: &Origin| {
            (self.pid.is_empty() || self.pid.contains(&origin.pid()))
                && (self.tag.is_empty() || self.tag.iter().any(|tag| tag.as_bytes() == origin.tag()))
        };
        match entry {
            Entry::Record(record) => record.level() <= self.level && is_chosen(record.origin()),
            // Only a lane's own drops are known to be one producer's.
            Entry::Loss(loss) => loss.cause() != Cause::Dropped || loss.origin().pid() == 0 || is_chosen(loss.origin()),
        }
    }
}
