//! Arguments that both programs take.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::Duration;

use clap::builder::{OsStringValueParser, PossibleValue, StringValueParser, TypedValueParser};
use clap::{Args, ValueEnum};
use shmq_core::{Level, Options, Order, Origin};

use crate::lines::OnFull;
use crate::utf8::start_of;
use crate::value;

/// A parser whose usual values show in help and completions. It may take other spellings too.
#[derive(Clone)]
pub struct Named<T> {
    /// The usual values.
    pub names: Vec<&'static str>,
    /// Reads any value.
    pub parse: fn(&str) -> Result<T, String>,
}

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Named<T> {
    type Value = T;

    fn parse_ref(&self, command: &clap::Command, arg: Option<&clap::Arg>, text: &OsStr) -> Result<T, clap::Error> {
        let parse = self.parse;
        StringValueParser::new().try_map(move |text| parse(&text)).parse_ref(command, arg, text)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.names.iter().map(PossibleValue::new)))
    }
}

/// Reads a level.
pub fn level() -> Named<Level> {
    Named { names: (0..8).filter_map(Level::from_syslog).map(Level::name).collect(), parse: value::level }
}

/// Reads a tag.
pub fn tag() -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new().try_map(|tag| match tag.len() {
        ..=Origin::MAX_TAG => Ok(tag),
        len => Err(format!("it has {len} bytes; give {} at most", Origin::MAX_TAG)),
    })
}

/// What a user has asked of a new queue. Each field is for the method of [`Options`] that has its name.
#[allow(missing_docs)]
#[derive(Clone, Copy, Default)]
pub struct GivenOptions {
    pub size: Option<u64>,
    pub order: Option<Order>,
    pub producers: Option<u32>,
    pub max_record: Option<u64>,
    pub mode: Option<u32>,
    pub group: Option<u32>,
}

impl GivenOptions {
    /// What is not given keeps its default.
    pub fn to_options(self) -> Options {
        let mut options = Options::new();
        if let Some(size) = self.size {
            options = options.size(size);
        }
        if let Some(order) = self.order {
            options = options.order(order);
        }
        if let Some(producers) = self.producers {
            options = options.producers(producers);
        }
        if let Some(max_record) = self.max_record {
            options = options.max_record(max_record);
        }
        if let Some(mode) = self.mode {
            options = options.mode(mode);
        }
        if let Some(group) = self.group {
            options = options.group(group);
        }
        options
    }
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum WhenFull {
    Wait,
    Drop,
}

/// How lines become records.
#[derive(Args, Clone, Debug)]
pub struct Appending {
    /// The records' tag, of 64 bytes at most [default: the name of the file or program]
    #[arg(short, long, value_parser = tag())]
    tag: Option<OsString>,

    /// Whether a full queue makes lines wait, or drops and counts them
    #[arg(long, value_name = "ACTION", default_value = "wait", ignore_case = true)]
    when_full: WhenFull,
}

impl Appending {
    /// What a full queue does to a line.
    pub fn on_full(&self, timeout: Option<Duration>) -> OnFull {
        if self.when_full == WhenFull::Wait { OnFull::Wait(timeout) } else { OnFull::Drop }
    }

    /// The tag given, or as much of the file's name as fits.
    pub fn tag_for(&self, file: &Path) -> Vec<u8> {
        self.tag.clone().map_or_else(|| tag_of(file).into(), OsString::into_vec)
    }
}

/// As much of a file's or a program's name as fits into a tag.
pub fn tag_of(file: &Path) -> &[u8] {
    start_of(file.file_name().unwrap_or_default().as_bytes(), Origin::MAX_TAG)
}
