//! A line that is one JSON object. Values keep the text that they were written in, so every number is exact.

use std::fmt;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::pairs::{Pairs, Written};

/// A value with more arrays and objects inside each other than this stays text.
pub const MAX_DEPTH: usize = 16;

/// Whether `line` is worth parsing.
pub fn has_braces(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [b'{', .., b'}'])
}

/// Fills `pairs` with the object's members. False if the line is anything else, or the object is empty.
pub fn parse(line: &[u8], pairs: &mut Pairs) -> bool {
    pairs.clear();
    if !has_braces(line) {
        return false;
    }
    let Ok(line) = str::from_utf8(line) else { return false };
    let mut parser = serde_json::Deserializer::from_str(line);
    parser.deserialize_map(Members(pairs)).is_ok() && parser.end().is_ok() && pairs.len() != 0
}

struct Members<'a>(&'a mut Pairs);

impl<'line> Visitor<'line> for Members<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'line>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some((key, value)) = members.next_entry::<&RawValue, &RawValue>()? {
            self.0.push(written(key), written(value));
        }
        Ok(())
    }
}

#[inline]
fn written(value: &RawValue) -> Written<'_> {
    match value.get().as_bytes() {
        [b'"', text @ .., b'"'] => Written::Quoted(text),
        nested @ [b'[' | b'{', ..] if is_too_deep(nested) => Written::Text(nested),
        other => Written::Json(other),
    }
}

/// `json` is valid.
fn is_too_deep(json: &[u8]) -> bool {
    if memchr::memchr2_iter(b'[', b'{', json).nth(MAX_DEPTH).is_none() {
        return false;
    }
    let (mut depth, mut is_in_string, mut bytes) = (0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b'[' | b'{' if !is_in_string && depth == MAX_DEPTH => return true,
            b'[' | b'{' if !is_in_string => depth += 1,
            b']' | b'}' if !is_in_string => depth -= 1,
            _ => {}
        }
    }
    false
}
