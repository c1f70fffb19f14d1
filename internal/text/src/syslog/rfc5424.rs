//! `1 TIME HOST APP-NAME PROCID MSGID STRUCTURED-DATA TEXT`, with `-` for a part that is left out.

use shmq_core::Origin;

use super::{Message, StructuredData, split_while, time};

/// Reads the header off `message.text`, if all of it is well formed.
pub(super) fn parse(message: Message<'_>) -> Option<Message<'_>> {
    let (time, rest) = word(message.text.strip_prefix(b"1 ")?, 64)?;
    if !time.is_empty() && !time::rfc3339(time)?.1.is_empty() {
        return None;
    }
    let (host, rest) = word(rest, 255)?;
    let (tag, rest) = word(rest, Origin::MAX_TAG)?;
    let (procid, rest) = word(rest, 128)?;
    let (msgid, rest) = word(rest, 128)?;
    let (structured, rest) = StructuredData::split(rest)?;
    let text = if rest.is_empty() { rest } else { rest.strip_prefix(b" ")? };
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    Some(Message { time, host, tag, procid, msgid, structured, text, ..message })
}

/// Splits off a word of up to `most` bytes, and the space after it.
fn word(bytes: &[u8], most: usize) -> Option<(&[u8], &[u8])> {
    match split_while(bytes, most, |byte| byte > b' ') {
        ([], _) => None,
        (b"-", [b' ', rest @ ..]) => Some((&[], rest)),
        (word, rest) => Some((word, rest.strip_prefix(b" ")?)),
    }
}
