//! A batch sorted by file, and how far it has been written.
//!
//! The files come in the order of their first entries, so the same batch gives the same order after
//! a restart. One number then tells which files are done, and which is being written.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use shmq_core::Entry;
use shmq_text::format::Format;

use super::log::Place;
use crate::digest::digest;
use crate::sink::Position;
use crate::sink::lines::{SavedLines, SavedPart};

/// As many as a [`Bookmark`] can count. The rest of a larger batch is another round.
pub(super) const MAX_ENTRIES: usize = u16::MAX as usize;
const OFFSET_BITS: u32 = 48;
/// In place of an offset, between writes.
const NO_PLACE: u64 = (1 << OFFSET_BITS) - 1;

/// How far a round has got. As a [`Position`] it is the place, with `written` in the top 16 bits of
/// the offset and `order` in the top half of the anchor.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bookmark {
    /// The digest of the order that `written` counts in.
    pub(super) order: u32,
    pub(super) written: usize,
    /// Where the entries after those may have been written, in their file.
    pub(super) place: Option<Place>,
}

impl From<Bookmark> for Position {
    fn from(Bookmark { order, written, place }: Bookmark) -> Self {
        let place = place.filter(|place| place.offset < NO_PLACE);
        let [inode, offset, anchor, modified] = place.map_or([0, NO_PLACE, 0, 0], Position::from);
        let anchor = anchor & u64::from(u32::MAX);
        [inode, (written as u64) << OFFSET_BITS | offset, u64::from(order) << 32 | anchor, modified]
    }
}

impl From<Position> for Bookmark {
    fn from([inode, offset, anchor, modified]: Position) -> Self {
        let place = Place { inode, offset: offset & NO_PLACE, anchor: anchor & u64::from(u32::MAX), modified };
        Self {
            order: (anchor >> 32) as u32,
            written: (offset >> OFFSET_BITS) as usize,
            place: Some(place).filter(|place| place.offset != NO_PLACE),
        }
    }
}

/// Entries on their way into a [`Round`].
#[derive(Default)]
pub(super) struct Groups<'a> {
    files: Vec<(PathBuf, Vec<Entry<'a>>)>,
    indices: HashMap<PathBuf, usize>,
    /// The group of each entry in the order of the batch, and the time of the first in each group.
    digest_input: Vec<u8>,
}

impl<'a> Groups<'a> {
    /// The index of the group for `path`.
    pub(super) fn index_of(&mut self, path: PathBuf) -> usize {
        *self.indices.entry(path).or_insert_with_key(|path| {
            self.files.push((path.clone(), Vec::new()));
            self.files.len() - 1
        })
    }

    pub(super) fn add(&mut self, group: usize, entry: Entry<'a>) {
        if self.files[group].1.is_empty()
            && let Entry::Record(record) = &entry
        {
            self.digest_input.extend(record.unix_nanos().to_le_bytes());
        }
        self.digest_input.extend((group as u16).to_le_bytes());
        self.files[group].1.push(entry);
    }

    pub(super) fn into_round(mut self, format: Format) -> Round {
        let lines = SavedLines::of(format, self.files.iter().flat_map(|(_, entries)| entries).copied());
        let mut files = Vec::new();
        let mut end = 0;
        for (path, entries) in self.files {
            self.digest_input.extend(path.as_os_str().as_encoded_bytes());
            end += entries.len();
            files.push((path, end));
        }
        Round { order: (digest(&self.digest_input) >> 32) as u32, files, lines, written: 0 }
    }
}

pub(super) struct Round {
    /// It differs if other entries are selected, or any goes to another file.
    pub(super) order: u32,
    /// Each file, and where its entries end in `lines`.
    files: Vec<(PathBuf, usize)>,
    lines: SavedLines,
    pub(super) written: usize,
}

impl Round {
    /// The file whose turn it is and what it still lacks, unless all is written.
    pub(super) fn next_file(&self) -> Option<(&Path, SavedPart<'_>)> {
        let (path, end) = self.files.get(self.files.partition_point(|(_, end)| *end <= self.written))?;
        Some((path, self.lines.part(self.written..*end)))
    }

    pub(super) fn position(&self, place: Option<Position>) -> Position {
        Bookmark { order: self.order, written: self.written, place: place.map(Place::from) }.into()
    }
}
