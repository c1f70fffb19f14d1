//! Arguments that both programs take.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::Duration;

use clap::builder::{OsStringValueParser, PossibleValue, StringValueParser, TypedValueParser};
use clap::{Args, ValueEnum};
use shmq_core::{Level, Origin};

use crate::text::Patience;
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
    pub fn patience(&self, timeout: Option<Duration>) -> Patience {
        if self.when_full == WhenFull::Wait { Patience::Wait(timeout) } else { Patience::Drop }
    }

    /// The tag given, or as much of the file's name as fits.
    pub fn tag_for(&self, file: &Path) -> Vec<u8> {
        let name = file.file_name().unwrap_or_default().as_bytes();
        let len = (0..=Origin::MAX_TAG).rfind(|&at| name.get(at).is_none_or(|byte| byte & 0xC0 != 0x80));
        let fitting = &name[..len.unwrap_or(Origin::MAX_TAG).min(name.len())];
        self.tag.clone().map_or_else(|| fitting.into(), OsString::into_vec)
    }
}
