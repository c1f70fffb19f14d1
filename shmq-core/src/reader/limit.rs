//! The bounds of a batch.

use super::times::Mark;

/// How much one batch may hold. The default is 256 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Limit {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) before: u64,
}

impl Default for Limit {
    fn default() -> Self {
        Self::bytes(256 << 10)
    }
}

impl Limit {
    /// At most this many entries.
    pub fn entries(entries: usize) -> Self {
        Self { entries, bytes: usize::MAX, before: u64::MAX }
    }

    /// At most this many bytes, a record counting as its size and 16 to 23 more. A larger record
    /// makes a batch by itself. Reports of loss do not count. A deferred message counts as it is
    /// stored, and its text may be up to 4 KiB longer.
    pub fn bytes(bytes: usize) -> Self {
        Self { bytes, ..Self::entries(usize::MAX) }
    }

    /// Also, at most this many entries.
    pub fn and_entries(self, entries: usize) -> Self {
        Self { entries, ..self }
    }

    /// Also, only what was appended before `mark`. An empty batch then means that all of it has
    /// been acknowledged, however busy the producers are.
    pub fn before(self, mark: Mark) -> Self {
        Self { before: mark.0, ..self }
    }
}
