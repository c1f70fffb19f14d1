//! The JSON text of a typed field. No append has checked it, and any writer may have changed it.

use std::fmt;
use std::io::Write;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use crate::escape::is_active;

/// Protobuf's parsers refuse a whole request with over 100 nested messages, and OTLP takes three for each object.
const MAX_DEPTH: usize = 24;

/// Accepts a value with so many levels of arrays and objects at most. Unlike `IgnoredAny` it has numbers and
/// strings decoded, which refuses those that would make a strict parser refuse the whole record.
#[derive(Clone, Copy)]
struct WithinDepth(usize);

impl WithinDepth {
    fn inside<E: Error>(self) -> Result<Self, E> {
        self.0.checked_sub(1).map(Self).ok_or_else(|| E::custom("it is nested too deeply"))
    }
}

impl<'de> DeserializeSeed<'de> for WithinDepth {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?)),*) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> Visitor<'de> for WithinDepth {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inside = self.inside()?;
        while items.next_element_seed(inside)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let inside = self.inside()?;
        while members.next_entry_seed(inside, inside)?.is_some() {}
        Ok(())
    }
}

/// `bytes` without the space around them, if they are one JSON value that is not nested too deeply.
pub fn checked(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?;
    let mut parser = serde_json::Deserializer::from_str(text);
    WithinDepth(MAX_DEPTH).deserialize(&mut parser).and_then(|()| parser.end()).ok()?;
    Some(text.trim_ascii())
}

/// Appends [`checked`] JSON on one line, with nothing that acts on a terminal. Numbers keep every digit.
pub(crate) fn write_compact(json: &str, out: &mut Vec<u8>) {
    let mut is_in_string = false;
    let mut is_escaped = false;
    for character in json.chars() {
        is_in_string ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        match character {
            ' ' | '\t' | '\r' | '\n' if !is_in_string => {}
            ' '..='~' => out.push(character as u8),
            _ if is_active(character) => _ = write!(out, "\\u{:04x}", u32::from(character)),
            _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
}
