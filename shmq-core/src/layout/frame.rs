//! The frames that make up a lane's byte stream.

use std::fmt;

/// A record's severity: syslog's 0 to 7. A more severe level compares as less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Level {
    /// The system is unusable.
    Emergency,
    /// Act at once.
    Alert,
    /// A critical condition.
    Critical,
    /// An error.
    Error,
    /// A warning.
    Warning,
    /// Normal but significant.
    Notice,
    /// Informational. Plain appends have this level.
    #[default]
    Info,
    /// For debugging.
    Debug,
}

impl Level {
    /// The level with syslog's number `severity`.
    #[inline]
    pub fn from_syslog(severity: u8) -> Option<Self> {
        use Level::*;
        // Unlike a table, this compiles to one comparison.
        Some(match severity {
            0 => Emergency,
            1 => Alert,
            2 => Critical,
            3 => Error,
            4 => Warning,
            5 => Notice,
            6 => Info,
            7 => Debug,
            _ => return None,
        })
    }

    /// The name in lower case, such as `warning`.
    pub fn name(self) -> &'static str {
        ["emergency", "alert", "critical", "error", "warning", "notice", "info", "debug"][self as usize]
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A record whose payload is its message.
pub(crate) const PLAIN: u8 = 0;
/// A record whose payload is the message and then keys and values, each behind a 32-bit length.
/// One more such item may hold the fields' types.
pub(crate) const FIELDS: u8 = 1;
/// The payload is the origin of the frames that follow.
pub(crate) const ORIGIN: u8 = 2;
/// The payload is the lane's total of dropped records.
pub(crate) const LOSS: u8 = 3;

/// Flags beside a record's level: its message is a format with its arguments, in C's or Rust's dialect.
pub(crate) const PRINTF: u8 = 1 << 3;
pub(crate) const RUST_FORMAT: u8 = 1 << 4;
/// Beside `RUST_FORMAT`: the placeholders follow C++'s fmt.
pub(crate) const FMT_RULES: u8 = 1 << 5;
/// Another flag: shmqd has edited it, and its payload ends in a `Provenance`.
pub(crate) const COPIED: u8 = 1 << 6;
/// Another flag: it is a relayed report of loss, such as `12 dropped`.
pub(crate) const REPORT: u8 = 1 << 7;

pub(crate) const HEAD: usize = 16;

/// After each multiple of this many bytes, a producer states its origin and its total of drops again.
pub(crate) const RESTATE_EVERY: u64 = 1 << 20;

/// The bytes that a frame with `len` bytes of payload takes in the stream.
#[inline]
pub(crate) const fn size(len: usize) -> usize {
    (HEAD + len + 7) & !7
}

/// The first 16 bytes of a frame.
#[derive(Clone, Copy)]
pub(crate) struct Head {
    pub(crate) stamp: u64,
    /// Bits 0 to 31: the payload's length. 32 to 39: the kind. 40 to 42: the level. 43 to 47: flags.
    /// 48 to 63: a check of the length and the frame's position, which catches a cursor that has
    /// slipped, an overwritten length, and bytes left from a block's earlier use.
    pub(crate) meta: u64,
}

#[inline]
fn check(position: u64, len: u32) -> u16 {
    !((position >> 3) as u16 ^ len as u16 ^ (len >> 16) as u16)
}

impl Head {
    #[inline]
    pub(crate) fn new(stamp: u64, position: u64, len: usize, kind: u8, level: Level) -> Self {
        let check = u64::from(check(position, len as u32));
        Self { stamp, meta: len as u64 | u64::from(kind) << 32 | (level as u64) << 40 | check << 48 }
    }

    #[inline]
    pub(crate) fn with_flag(self, flag: u8) -> Self {
        Self { meta: self.meta | u64::from(flag) << 40, ..self }
    }

    #[inline]
    pub(crate) fn has_flag(self, flag: u8) -> bool {
        (self.meta >> 40) as u8 & flag != 0
    }

    /// The same head for a frame of `len` bytes at `position`.
    #[inline]
    pub(crate) fn moved_to(self, position: u64, len: usize) -> Self {
        let kept = self.meta & 0xffff << 32;
        Self { meta: len as u64 | kept | u64::from(check(position, len as u32)) << 48, ..self }
    }

    #[inline]
    pub(crate) fn from_bytes(bytes: &[u8; HEAD]) -> Self {
        let (words, _) = bytes.as_chunks();
        Self { stamp: u64::from_ne_bytes(words[0]), meta: u64::from_ne_bytes(words[1]) }
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; HEAD] {
        let mut bytes = [0; HEAD];
        bytes[..8].copy_from_slice(&self.stamp.to_ne_bytes());
        bytes[8..].copy_from_slice(&self.meta.to_ne_bytes());
        bytes
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.meta as u32 as usize
    }

    #[inline]
    pub(crate) fn kind(self) -> u8 {
        (self.meta >> 32) as u8
    }

    #[inline]
    pub(crate) fn level(self) -> Level {
        Level::from_syslog((self.meta >> 40) as u8 & 7).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn belongs_at(self, position: u64) -> bool {
        (self.meta >> 48) as u16 == check(position, self.meta as u32)
    }
}

/// Splits one length-prefixed item off a `FIELDS` payload.
#[inline]
pub(crate) fn split_item(payload: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = payload.split_first_chunk()?;
    rest.split_at_checked(u32::from_ne_bytes(*len) as usize)
}
