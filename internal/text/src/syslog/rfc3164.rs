//! `TIME HOST TAG[PID]: TEXT`, of which senders leave out any part.
//!
//! Nothing marks a host, so a word is one only if a tag follows. Where there is no time either, that
//! tag must have a pid, or "disk error: ..." would have a host.

use shmq_core::Origin;

use super::{Message, split_while, time};

/// Reads the header off `message.text`.
pub(super) fn parse(mut message: Message<'_>) -> Message<'_> {
    let found = time::traditional(message.text).or_else(|| time::rfc3339(message.text));
    if let Some((time, [b' ', text @ ..] | text @ [])) = found {
        message = Message { time, text, ..message };
    }
    with_tag(message).or_else(|| with_host_and_tag(message)).unwrap_or(message)
}

fn with_tag(message: Message<'_>) -> Option<Message<'_>> {
    let is_in_word = |byte: u8| byte > b' ' && !b"[]:".contains(&byte);
    let (tag, rest) = split_while(message.text, Origin::MAX_TAG, is_in_word);
    // musl writes an empty tag for a program that has not called openlog.
    if tag.is_empty() && message.time.is_empty() {
        return None;
    }
    let (procid, text) = match rest {
        [b':'] => (&[][..], &[][..]),
        [b':', b' ', text @ ..] => (&[][..], text),
        [b'[', rest @ ..] => {
            let (procid, rest) = split_while(rest, 128, is_in_word);
            let text = rest.strip_prefix(b"]:")?;
            (procid, text.strip_prefix(b" ").unwrap_or(text))
        }
        _ => return None,
    };
    Some(Message { tag, procid, text, ..message })
}

fn with_host_and_tag(message: Message<'_>) -> Option<Message<'_>> {
    let (host, rest) = split_while(message.text, 255, |byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
    let found = with_tag(Message { host, text: rest.strip_prefix(b" ")?, ..message })?;
    let is_sure = !found.time.is_empty() || found.pid().is_some();
    (is_sure && !host.is_empty() && !found.tag.is_empty()).then_some(found)
}
