//! The record that a datagram becomes.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::{Cursor, Write};

use super::datagrams::{Datagram, Source};
use shmq_core::internal::Sender;
use shmq_core::{Draft, Level};
use shmq_text::syslog::{Message, StructuredData, without_terminator};
use shmq_text::utf8::start_of;

/// For a message that names no program.
const NO_TAG: &[u8] = b"syslog";
/// `(uid_t) -1`, which no user has.
const NO_UID: u32 = u32::MAX;
/// `facility`, `uid` or `peer`, and `truncated_from` take less than this with their lengths.
const OWN_FIELDS: usize = 140;

#[derive(Clone, Copy)]
pub(super) struct SyslogRecord<'a> {
    pub(super) sender: Sender<'a>,
    pub(super) datagram: Datagram<'a>,
    message: Message<'a>,
    /// Anybody can state any tag, so every output shows who it really was.
    source_field: Option<(&'static str, InlineText)>,
    is_cut: bool,
    /// Where structured data is unescaped.
    scratch: &'a RefCell<Vec<u8>>,
}

impl<'a> SyslogRecord<'a> {
    pub(super) fn of(datagram: Datagram<'a>, scratch: &'a RefCell<Vec<u8>>) -> Self {
        // RFC 3164 gives this level to a message without a priority.
        let whole = || Message { level: Level::Notice, text: without_terminator(datagram.bytes), ..Message::default() };
        let mut message = Message::parse(datagram.bytes).unwrap_or_else(whole);
        let stated = message.pid();
        let (pid, uid) = match datagram.source {
            Source::Process { pid, uid } => {
                // A local sender's clock is the one that stamps the record.
                message.time = &[];
                (pid, uid)
            }
            Source::Peer(_) | Source::Unknown => (stated.unwrap_or(0), NO_UID),
        };
        if stated == Some(pid) {
            message.procid = &[];
        }
        let source_field = match datagram.source {
            Source::Process { uid, .. } => Some(("uid", InlineText::of(uid))),
            Source::Peer(peer) => Some(("peer", InlineText::of(peer.ip()))),
            Source::Unknown => None,
        };
        let sender = Sender { pid, uid, tag: if message.tag.is_empty() { NO_TAG } else { message.tag } };
        Self { sender, datagram, message, source_field, is_cut: datagram.len > datagram.bytes.len(), scratch }
    }

    /// The same within `limit` bytes. If the sender's fields are in the way, the datagram is the message.
    #[cold]
    pub(super) fn cut_to(self, limit: usize) -> Self {
        let mut others = OWN_FIELDS;
        self.fields(|key, value| others += key.len() + value.len() + 8);
        let message = if others <= limit / 2 {
            Message { text: start_of(self.message.text, limit - others), ..self.message }
        } else {
            let Message { level, facility, .. } = self.message;
            let text = start_of(self.datagram.bytes, limit.saturating_sub(OWN_FIELDS));
            Message { level, facility, text, structured: StructuredData::default(), ..Message::default() }
        };
        Self { message, is_cut: message.text != self.datagram.bytes || self.is_cut, ..self }
    }
}

/// A number or an IP address as text. A draft is asked for its fields several times, so this is made once.
#[derive(Clone, Copy)]
struct InlineText {
    bytes: [u8; 47],
    len: u8,
}

impl InlineText {
    fn of(value: impl Display) -> Self {
        let mut text = Cursor::new([0; 47]);
        let _ = write!(text, "{value}");
        Self { len: text.position() as u8, bytes: text.into_inner() }
    }

    fn text(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl Draft for SyslogRecord<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.message.text);
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        let Message { facility, host, procid, msgid, time, structured, .. } = self.message;
        let header = [
            ("facility", facility.as_bytes()),
            ("hostname", host),
            ("procid", procid),
            ("msgid", msgid),
            ("sent", time),
        ];
        for (key, value) in header {
            if !value.is_empty() {
                put(key.as_bytes(), value);
            }
        }
        if let Some((key, value)) = &self.source_field {
            put(key.as_bytes(), value.text());
        }
        if self.is_cut {
            put(b"truncated_from", InlineText::of(self.datagram.len).text());
        }
        if !structured.is_empty() {
            structured.fields(&mut self.scratch.borrow_mut(), put);
        }
    }

    fn level(&self) -> Level {
        self.message.level
    }
}
