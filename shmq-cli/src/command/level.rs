//! `shmq level`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use shmq_core::{Inspector, Level, Queue};
use shmq_text::escape::Escaped;
use shmq_text::options;

use crate::screen::print;

const EXAMPLES: &str = "\
Examples:
  shmq level app warning
  shmq level app debug --tag web
  shmq level app
  shmq level app --tag web --reset";

/// Show or set the least severe level that is appended
///
/// It takes effect at once in every producer, with or without a daemon, and lasts as long as the
/// queue. A record below it is not appended, and is no drop. A new queue has debug, which passes
/// everything. Up to 16 tags can have a level of their own, which goes before the queue's.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct MinLevel {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// The level to set; without it, the queue's is shown, and then each tag's that has its own
    #[arg(value_parser = options::level())]
    level: Option<Level>,

    /// Show or set the level of this tag alone
    #[arg(short, long, value_parser = options::tag())]
    tag: Option<OsString>,

    /// Take the tag's own level away, so that it has the queue's again
    #[arg(long, requires = "tag", conflicts_with = "level")]
    reset: bool,
}

impl MinLevel {
    pub fn run(&self) -> Result<()> {
        match (self.tag.as_deref().map(OsStrExt::as_bytes), self.level) {
            (None, None) => self.show_all()?,
            (Some(tag), None) if !self.reset => print(&format!("{}\n", self.level_of(tag)?))?,
            (None, Some(level)) => Queue::open(&self.queue)?.set_min_level(level),
            (Some(tag), level) => Queue::open(&self.queue)?.set_min_level_of(tag, level)?,
        }
        Ok(())
    }

    fn show_all(&self) -> Result<()> {
        let status = Inspector::open(&self.queue)?.status()?;
        let tags = status.tag_levels.iter().map(|(tag, level)| format!("{level:9} {}\n", Escaped(tag)));
        print(&format!("{}\n{}", status.min_level, tags.collect::<String>()))
    }

    /// The level in force for `tag`.
    fn level_of(&self, tag: &[u8]) -> Result<Level> {
        let status = Inspector::open(&self.queue)?.status()?;
        // The status has only the start of a long tag, so only a producer can tell whether this is the one.
        let may_be_cut_from_tag =
            |shown: &[u8]| shown.strip_suffix("…".as_bytes()).is_some_and(|start| tag.starts_with(start));
        if status.tag_levels.iter().any(|(shown, _)| may_be_cut_from_tag(shown)) {
            let producer = Queue::open(&self.queue)?.shared_producer(tag)?;
            let least = (0..8).filter_map(Level::from_syslog).rfind(|&level| producer.enabled(level));
            return Ok(least.unwrap_or(Level::Emergency));
        }
        Ok(status.tag_levels.iter().find(|(shown, _)| shown == tag).map_or(status.min_level, |&(_, level)| level))
    }
}
