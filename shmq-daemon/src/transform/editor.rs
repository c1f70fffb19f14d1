//! Applying a queue's transforms to its entries.

use shmq_core::internal::{Edit, Edited, EntryId, Provenance, id_of_last};
use shmq_core::{Entries, Entry, Record};

use super::redact::Masked;
use super::rules::Transforms;
use super::time_field::time_in;

/// It holds the edited copy, and uses its buffers again for the next.
#[derive(Default)]
pub struct Editor {
    edited: Edited,
    masked: Masked,
}

impl Editor {
    /// Edits `entries`, which are from the file with `identity`. If the copy `keeps_ids`, so does a buffer that gets it.
    pub fn edit(&mut self, transforms: &Transforms, mut entries: Entries<'_>, identity: u64, keeps_ids: bool) {
        self.edited.clear();
        while let Some(entry) = entries.next() {
            let id = || id_of_last(&entries, &entry, identity);
            match &entry {
                Entry::Record(record) => self.add(transforms, record, keeps_ids, id),
                Entry::Loss(loss) => self.edited.add_loss(loss, id()),
            }
        }
    }

    /// The entries of the last edit.
    pub fn entries(&self) -> Entries<'_> {
        self.edited.entries()
    }

    /// Edits one entry, for a reader that has no use for ids.
    pub fn edit_one<'a>(&'a mut self, transforms: &Transforms, entry: Entry<'a>) -> Entry<'a> {
        let (Entry::Record(record), false) = (&entry, transforms.are_none()) else { return entry };
        self.edited.clear();
        self.add(transforms, record, false, EntryId::default);
        self.edited.entries().next().expect("it has just been added")
    }

    #[inline]
    fn add(&mut self, transforms: &Transforms, record: &Record<'_>, keeps_id: bool, id: impl FnOnce() -> EntryId) {
        let appended_at = record.unix_nanos();
        let own_time = transforms.rules.time_field.as_ref().and_then(|key| time_in(record, key.as_bytes()));
        let (message, fields) = match &transforms.redactor {
            Some(redactor) => self.masked.of(redactor, record),
            None => (None, None),
        };
        // A buffer tells the age of its backlog by the time of the append.
        let provenance = (keeps_id || own_time.is_some()).then(|| Provenance { id: id(), appended_at });
        let time = own_time.unwrap_or(appended_at);
        self.edited.add_record(record, Edit { time, message, labels: &transforms.labels, fields, provenance });
    }
}
