//! RFC 5424's structured data: `[id name="value" ...]`, any number of times.

use super::split_while;

/// The RFC allows 32 bytes, to which not every sender keeps.
const MAX_NAME: usize = 64;

/// Well-formed structured data, or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StructuredData<'a>(&'a [u8]);

impl<'a> StructuredData<'a> {
    /// Splits it off the start of `bytes`.
    pub(super) fn split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        if let Some(rest) = bytes.strip_prefix(b"-") {
            return Some((Self::default(), rest));
        }
        let rest = walk(bytes, |_, _, _| {})?;
        Some((Self(&bytes[..bytes.len() - rest.len()]), rest))
    }

    /// Whether the message has none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Passes `put` each parameter as the key `ID.NAME` and its value, which are put together in
    /// `scratch`. An element without parameters is the key `ID` with an empty value.
    pub fn fields(&self, scratch: &mut Vec<u8>, mut put: impl FnMut(&[u8], &[u8])) {
        walk(self.0, |id, name, value| {
            scratch.clear();
            scratch.extend_from_slice(id);
            if !name.is_empty() {
                scratch.push(b'.');
                scratch.extend_from_slice(name);
            }
            let key_len = scratch.len();
            unescape(value, scratch);
            let (key, value) = scratch.split_at(key_len);
            put(key, value);
        });
    }
}

/// Passes `visit` the id, the name and the escaped value of each parameter, and returns what follows
/// the last element. `None` unless there is one at least, and all are well formed.
fn walk(mut bytes: &[u8], mut visit: impl FnMut(&[u8], &[u8], &[u8])) -> Option<&[u8]> {
    loop {
        let (id, mut rest) = split_name(bytes.strip_prefix(b"[")?)?;
        if rest.starts_with(b"]") {
            visit(id, &[], &[]);
        }
        while let Some(parameter) = rest.strip_prefix(b" ") {
            let (name, after_name) = split_name(parameter)?;
            let (value, after_value) = split_value(after_name.strip_prefix(b"=\"")?)?;
            visit(id, name, value);
            rest = after_value;
        }
        bytes = rest.strip_prefix(b"]")?;
        if !bytes.starts_with(b"[") {
            return Some(bytes);
        }
    }
}

fn split_name(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let parts = split_while(bytes, MAX_NAME, |byte| byte.is_ascii_graphic() && !b"=]\"".contains(&byte));
    Some(parts).filter(|(name, _)| !name.is_empty())
}

/// Splits at the closing quote, which is in neither part.
fn split_value(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    loop {
        match bytes.get(at)? {
            b'"' => return Some((&bytes[..at], &bytes[at + 1..])),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// A backslash before anything but `"`, `\` and `]` stands for itself.
fn unescape(mut value: &[u8], out: &mut Vec<u8>) {
    while let [b'\\', byte @ (b'"' | b'\\' | b']'), rest @ ..] | [byte, rest @ ..] = value {
        out.push(*byte);
        value = rest;
    }
}
