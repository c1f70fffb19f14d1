//! Entries as lines of text, json or raw, on their way to a file or a stream.

use std::cell::RefCell;
use std::ops::Range;

use shmq_core::Entry;
use shmq_text::format::{Format, Formatter, describe_loss};

use super::Receipt;

/// A buffer that a huge record has stretched beyond this is given back.
const KEPT_CAPACITY: usize = 3 << 20;

/// Where lines come from.
pub trait Source {
    /// Adds the next entry to `lines`, and tells whether there was one.
    fn add_next(&mut self, lines: &mut Lines) -> bool;
}

impl<'a, Entries: Iterator<Item = Entry<'a>>> Source for Entries {
    #[inline]
    fn add_next(&mut self, lines: &mut Lines) -> bool {
        let Some(entry) = self.next() else { return false };
        if let Entry::Loss(loss) = &entry {
            lines.losses.push((lines.ends.len(), describe_loss(loss)));
        }
        lines.formatter.write(&entry, &mut lines.bytes);
        lines.ends.push(lines.bytes.len());
        true
    }
}

/// Lines that are kept from one call of a sink to the next.
pub struct SavedLines {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    losses: Vec<(usize, String)>,
}

impl SavedLines {
    pub fn of(format: Format, mut entries: impl Source) -> Self {
        Lines::with(format, |lines| {
            lines.fill(&mut entries, usize::MAX);
            Self { bytes: lines.bytes.clone(), ends: lines.ends.clone(), losses: lines.losses.clone() }
        })
    }

    /// The entries with these indices.
    pub fn part(&self, entries: Range<usize>) -> SavedPart<'_> {
        SavedPart { saved: self, entries }
    }
}

pub struct SavedPart<'a> {
    saved: &'a SavedLines,
    entries: Range<usize>,
}

impl Source for SavedPart<'_> {
    fn add_next(&mut self, lines: &mut Lines) -> bool {
        let Some(entry) = self.entries.next() else { return false };
        let SavedLines { bytes, ends, losses } = self.saved;
        if let Ok(loss) = losses.binary_search_by_key(&entry, |(index, _)| *index) {
            lines.losses.push((lines.ends.len(), losses[loss].1.clone()));
        }
        let start = entry.checked_sub(1).map_or(0, |previous| ends[previous]);
        lines.bytes.extend_from_slice(&bytes[start..ends[entry]]);
        lines.ends.push(lines.bytes.len());
        true
    }
}

/// Formatted entries that have not been settled yet.
pub struct Lines {
    format: Format,
    formatter: Formatter,
    bytes: Vec<u8>,
    /// Where each entry ends in `bytes`.
    ends: Vec<usize>,
    /// The index and the description of each loss.
    losses: Vec<(usize, String)>,
}

thread_local! {
    /// Buffers belong to threads, so that a hundred queues on a pool need no more than one.
    static BUFFERS: RefCell<Vec<Lines>> = const { RefCell::new(Vec::new()) };
}

impl Lines {
    /// Lends `work` empty lines.
    pub fn with<T>(format: Format, work: impl FnOnce(&mut Self) -> T) -> T {
        BUFFERS.with_borrow_mut(|buffers| {
            let index = buffers.iter().position(|lines| lines.format == format).unwrap_or_else(|| {
                let formatter = Formatter::new(format);
                buffers.push(Self { format, formatter, bytes: Vec::new(), ends: Vec::new(), losses: Vec::new() });
                buffers.len() - 1
            });
            let lines = &mut buffers[index];
            lines.discard(lines.len());
            let result = work(lines);
            if lines.bytes.capacity() > KEPT_CAPACITY {
                buffers.swap_remove(index);
            }
            result
        })
    }

    /// Adds entries until there are more than `bytes` bytes.
    pub fn fill(&mut self, entries: &mut impl Source, bytes: usize) {
        while self.bytes.len() <= bytes && entries.add_next(self) {}
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How many bytes the first `entries` entries have.
    pub fn size_of(&self, entries: usize) -> usize {
        entries.checked_sub(1).map_or(0, |last| self.ends[last])
    }

    /// Where an entry is in the bytes.
    pub fn range_of(&self, entry: usize) -> Range<usize> {
        self.size_of(entry)..self.ends[entry]
    }

    /// How many entries lie wholly within the first `bytes` bytes.
    pub fn within(&self, bytes: usize) -> usize {
        self.ends.partition_point(|&end| end <= bytes)
    }

    pub fn is_loss(&self, entry: usize) -> bool {
        self.losses.binary_search_by_key(&entry, |(index, _)| *index).is_ok()
    }

    /// Accepts the first `entries` entries. The raw format has no line for a loss, so that goes to
    /// stderr now.
    pub fn settle(&mut self, entries: usize, queue: &str, receipt: &mut Receipt) {
        for (_, loss) in self.losses.iter().filter(|(index, _)| *index < entries && self.format == Format::Raw) {
            tracing::error!("queue {queue:?}: {loss}");
        }
        receipt.accept(entries);
        self.discard(entries);
    }

    fn discard(&mut self, entries: usize) {
        let size = self.size_of(entries);
        self.bytes.drain(..size);
        self.ends.drain(..entries);
        for end in &mut self.ends {
            *end -= size;
        }
        self.losses.retain(|(index, _)| *index >= entries);
        for (index, _) in &mut self.losses {
            *index -= entries;
        }
    }
}
