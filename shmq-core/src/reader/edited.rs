//! Entries that shmqd has changed on their way to the sinks. They read like those of a batch.

use super::contents::{Body, Contents, Entries, Run, UNPLACED};
use super::entry::{Loss, Record};
use super::provenance::{EntryId, Provenance};
use super::times::Dating;
use crate::deferred::Dialect;
use crate::layout::frame::{self, Head};
use crate::layout::origin::Origin;
use crate::layout::value::FieldType;

/// Fields as a payload holds them.
#[derive(Clone, Debug, Default)]
pub struct FieldList {
    pairs: Vec<u8>,
    /// One for each pair.
    types: Vec<u8>,
    has_json: bool,
}

#[inline]
fn add_item(bytes: &mut Vec<u8>, item: &[u8]) {
    bytes.extend_from_slice(&(item.len() as u32).to_ne_bytes());
    bytes.extend_from_slice(item);
}

impl FieldList {
    /// Adds one.
    pub fn push(&mut self, key: &[u8], value: &[u8], field_type: FieldType) {
        add_item(&mut self.pairs, key);
        add_item(&mut self.pairs, value);
        self.types.push(field_type as u8);
        self.has_json |= field_type == FieldType::Json;
    }

    /// Removes all.
    pub fn clear(&mut self) {
        self.pairs.clear();
        self.types.clear();
        self.has_json = false;
    }

    /// The bytes that they take in a record.
    pub fn size(&self) -> usize {
        self.pairs.len() + self.types.len()
    }
}

/// What a record becomes. `None` leaves a part as it is.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    /// In nanoseconds since 1970.
    pub time: u64,
    /// The whole text, also of a deferred message.
    pub message: Option<&'a [u8]>,
    /// Fields that go ahead of the others.
    pub labels: &'a FieldList,
    /// Fields in place of the record's own.
    pub fields: Option<&'a FieldList>,
    /// What it is to keep of the original.
    pub provenance: Option<Provenance>,
}

/// Edited entries, in private memory.
#[derive(Default)]
pub struct Edited {
    contents: Contents,
}

impl Edited {
    /// Removes all.
    pub fn clear(&mut self) {
        self.contents.clear();
    }

    /// The entries, in the order in which they were added.
    pub fn entries(&self) -> Entries<'_> {
        self.contents.iter()
    }

    /// Adds a copy of `loss`, whose own id follows from `id`.
    pub fn add_loss(&mut self, loss: &Loss<'_>, id: EntryId) {
        let Loss { cause, count, time, origin } = *loss;
        let origin = self.contents.add_origin(*origin);
        let body = Body::Loss { cause, count, total: id.0[0], time, whose: origin, likely_whose: origin };
        self.contents.add(Run { track: UNPLACED, lane: 0, origin, end: id.0[1], block: 0, body });
    }

    /// Adds `record` with the changes of `edit`.
    #[inline]
    pub fn add_record(&mut self, record: &Record<'_>, edit: Edit<'_>) {
        let Edit { time, message, labels, fields, provenance } = edit;
        let dialect = if message.is_none() { Dialect::of(record.head) as u8 } else { 0 };
        let message = message.unwrap_or_else(|| record.stored_message());
        let (pairs, types) = match fields {
            Some(fields) => (&fields.pairs[..], if fields.has_json { &fields.types[..] } else { &[] }),
            None if record.head.kind() == frame::PLAIN => (&[][..], &[][..]),
            None => record.stored_fields(),
        };
        let has_types = labels.has_json || !types.is_empty() || provenance.is_some();
        let types_len = labels.types.len() + types.len() + provenance.map_or(0, |_| Provenance::SIZE);
        let len = 4 + message.len() + labels.pairs.len() + pairs.len() + if has_types { 4 + types_len } else { 0 };
        let flags = dialect | provenance.map_or(0, |_| frame::COPIED);
        let head = Head::new(time, 0, len, frame::FIELDS, record.level()).with_flag(flags);

        let bytes = &mut self.contents.bytes;
        let start = bytes.len();
        bytes.extend_from_slice(&head.to_bytes());
        add_item(bytes, message);
        // Even an empty copy costs a call.
        [&labels.pairs, pairs]
            .iter()
            .filter(|pairs| !pairs.is_empty())
            .for_each(|pairs| bytes.extend_from_slice(pairs));
        if has_types {
            bytes.extend_from_slice(&(types_len as u32).to_ne_bytes());
            bytes.extend_from_slice(&labels.types);
            bytes.extend_from_slice(types);
            provenance.iter().for_each(|provenance| bytes.extend_from_slice(&provenance.to_digits()));
        }
        bytes.extend_from_slice(&[0; 8]);
        bytes.truncate(start + frame::size(len));
        self.count_record(record.origin, start);
    }

    /// Counts the frame from `start` to the end of the bytes in the last run, or in a new one.
    #[inline]
    fn count_record(&mut self, origin: &Origin, start: usize) {
        let Contents { bytes, runs, origins, entries, .. } = &mut self.contents;
        let size = bytes.len() - start;
        if let Some(Run { body: Body::Records { len, count, .. }, .. }) = runs.last_mut()
            && origins.last() == Some(origin)
        {
            *len += size;
            *count += 1;
            *entries += 1;
            return;
        }
        let origin = self.contents.add_origin(*origin);
        let body = Body::Records { start, len: size, count: 1, dating: Dating::AS_STAMPED };
        self.contents.add(Run { track: UNPLACED, lane: 0, origin, end: 0, block: 0, body });
    }
}
