//! The arguments that say how entries are shown.

use std::io::{self, IsTerminal};

use anyhow::{Result, bail};
use chrono::{DateTime, Local};
use clap::{Args, ColorChoice};
use shmq_text::format::Format;
use shmq_text::options::Named;
use shmq_text::time::Rfc3339;

use super::pretty::Pretty;
use super::printer::Printer;
use crate::screen::HAS_COLOUR;
use crate::stop::Stop;
use crate::usage::WrongUsage;

pub fn format() -> Named<Format> {
    Named { names: vec!["text", "json", "raw"], parse: str::parse }
}

#[derive(Args)]
#[command(next_help_heading = "Display")]
pub struct DisplayOptions {
    /// What a record becomes
    #[arg(long, default_value = "text", value_parser = format())]
    format: Format,

    /// Show times in the local zone, with its offset, instead of in UTC
    #[arg(long)]
    pub local: bool,

    /// Lay text out for reading: coloured levels, and a message's further lines indented
    #[arg(long, overrides_with = "plain")]
    pretty: bool,

    /// One line for each record, as in a file
    #[arg(long)]
    plain: bool,

    /// When the layout for reading has colour; always implies --pretty
    #[arg(long, alias = "colour", value_name = "WHEN", default_value = "auto")]
    color: ColorChoice,
}

impl DisplayOptions {
    /// `is_pretty_on_terminal` is the command's default, for when neither `--pretty` nor `--plain` is given.
    pub fn printer(&self, is_pretty_on_terminal: bool, stop: Stop) -> Result<Printer> {
        if self.pretty && self.format != Format::Text {
            bail!(WrongUsage("--pretty is for the text format; leave out either it or --format".into()));
        }
        let is_asked_for = self.pretty || self.color == ColorChoice::Always;
        let is_default = is_pretty_on_terminal && io::stdout().is_terminal();
        let is_pretty = (is_asked_for || is_default) && !self.plain && self.format == Format::Text;
        let has_colour = self.color == ColorChoice::Always || self.color == ColorChoice::Auto && *HAS_COLOUR;

        let time = self.time_format();
        let pretty = is_pretty.then(|| Pretty::new(time.clone(), has_colour));
        Ok(Printer::styled(self.format, time, pretty, stop))
    }

    fn time_format(&self) -> Rfc3339 {
        if self.local { Rfc3339::in_zone(local_offset) } else { Rfc3339::default() }
    }

    /// A time as the records show theirs.
    pub fn time(&self, unix_nanos: u64) -> String {
        let mut text = Vec::new();
        self.time_format().write(unix_nanos, &mut text);
        String::from_utf8_lossy(&text).into()
    }
}

fn local_offset(unix_second: u64) -> i32 {
    let time = DateTime::from_timestamp(unix_second as i64, 0);
    time.map_or(0, |time| time.with_timezone(&Local).offset().local_minus_utc())
}
