//! Shortening a record that is too large for a history.

use std::io::Write;

use crate::deferred;
use crate::reader::entry::Record;

/// The text that stands for a record of over `limit` bytes: the start of its message, and a note of the cut.
pub(super) fn cut_message(record: &Record<'_>, limit: usize) -> Vec<u8> {
    let mut message = Vec::new();
    if deferred::is_deferred(record.head) {
        deferred::render(record.head, record.stored_message(), &mut message);
    } else {
        message.extend_from_slice(record.stored_message());
    }
    let mut len = message.len().min(limit / 2);
    // A cut inside a character of UTF-8 moves back to that character's first byte.
    let is_continuation = |index: usize| message.get(index).is_some_and(|byte| byte & 0xc0 == 0x80);
    len -= (0..len.min(3)).take_while(|back| is_continuation(len - back)).count();
    message.truncate(len);
    let _ = write!(message, " [cut from a record of {} bytes to fit the history]", record.payload.len());
    message
}
