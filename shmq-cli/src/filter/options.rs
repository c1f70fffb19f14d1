//! The filters' arguments.

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use anyhow::{Result, bail};
use chrono::Local;
use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};
use shmq_core::Level;
use shmq_text::options;
use shmq_text::time::Rfc3339;

use super::field::WantedField;
use super::moment::Moment;
use super::pattern::Pattern;
use crate::screen::note;
use crate::usage::WrongUsage;

#[derive(Args)]
#[command(next_help_heading = "Filters")]
pub struct FilterOptions {
    /// Only records from this time on: 10m, 09:30, "2026-01-02 09:30", RFC 3339, today
    ///
    /// A time without a zone is local. A span such as 10m, -1h30m or "2 days ago" counts back from now.
    #[arg(short = 'S', long, value_name = "TIME", allow_hyphen_values = true, value_parser = Moment::parse)]
    since: Option<Moment>,

    /// Only records up to this time
    #[arg(short = 'U', long, value_name = "TIME", allow_hyphen_values = true, value_parser = Moment::parse)]
    until: Option<Moment>,

    /// Only records whose message matches; case counts if REGEX has a capital
    #[arg(short, long, value_name = "REGEX", allow_hyphen_values = true, value_parser = Pattern::parse)]
    pub(super) grep: Option<Pattern>,

    /// Only records with this field; may be repeated, and values for one key are alternatives
    #[arg(long, value_name = "KEY=VALUE", value_parser = OsStringValueParser::new().try_map(WantedField::parse))]
    pub(super) field: Vec<WantedField>,

    /// Only records of this level or a more severe one
    #[arg(short, long, default_value = "debug", value_parser = options::level())]
    pub(super) level: Level,

    /// Only this process's records; may be repeated
    #[arg(short, long, value_delimiter = ',', value_parser = pid)]
    pub(super) pid: Vec<u32>,

    /// Only records with exactly this tag; may be repeated
    #[arg(short, long, value_parser = options::tag())]
    pub(super) tag: Vec<OsString>,
}

/// The times asked for, in nanoseconds since 1970. Both ends belong to it.
#[derive(Clone, Copy)]
pub struct TimeRange {
    pub since: Option<u64>,
    pub until: Option<u64>,
}

impl TimeRange {
    pub fn begins_after(&self, unix_nanos: u64) -> bool {
        self.since.is_some_and(|since| unix_nanos < since)
    }

    pub fn ends_before(&self, unix_nanos: u64) -> bool {
        self.until.is_some_and(|until| until < unix_nanos)
    }

    /// Whether a record that is appended from now on is too late for it.
    pub fn is_over(&self) -> bool {
        self.ends_before(std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as u64))
    }
}

impl FilterOptions {
    /// Fails if it is reversed.
    pub(super) fn time_range(&self) -> Result<TimeRange> {
        let range = TimeRange { since: self.since.map(|since| since.first), until: self.until.map(|until| until.last) };
        if let (Some(since), Some(until)) = (range.since, range.until)
            && until < since
        {
            let since = in_utc(since);
            let until = in_utc(until);
            bail!(WrongUsage(format!(
                "--since ({since}) is after --until ({until}); give the earlier time to --since"
            )));
        }
        Ok(range)
    }

    /// Tells a person at a terminal where a time may not mean what they think.
    pub fn explain_times(&self, is_shown_local: bool) {
        if !io::stderr().is_terminal() {
            return;
        }
        let mut local_times = [("--since", self.since), ("--until", self.until)]
            .into_iter()
            .filter_map(|(flag, moment)| Some((flag, moment.filter(|moment| moment.is_local)?)));
        if let Some((flag, moment)) = local_times.next()
            && !is_shown_local
            && Local::now().offset().local_minus_utc() != 0
        {
            note(format_args!("{flag} is local time, {} in UTC; --local shows local times", in_utc(moment.first)));
        }
        if let Some(since) = self.since.filter(Moment::is_in_future) {
            note(format_args!("--since ({}) is still to come; for an earlier day, name the day", in_utc(since.first)));
        }
    }
}

fn in_utc(unix_nanos: u64) -> String {
    let mut text = Vec::new();
    Rfc3339::default().write(unix_nanos, &mut text);
    String::from_utf8_lossy(&text).replace(".000000", "")
}

/// journalctl's `-p` takes a level, so the error for one points to ours.
fn pid(text: &str) -> Result<u32, String> {
    text.parse().map_err(|error| match shmq_text::value::level(text) {
        Ok(level) => format!("expected a process id; for a level, write --level {level}"),
        Err(_) => format!("{error}"),
    })
}
