//! The text of a batch's deferred messages, which is made when one is first asked for.

use std::ops::Range;

use super::entry::Record;
use crate::deferred;

#[derive(Default)]
pub(super) struct Rendered {
    text: Vec<u8>,
    /// For each deferred record, in the order of addresses: where its payload is, and where its text.
    places: Vec<(usize, Range<usize>)>,
}

impl Rendered {
    pub(super) fn of<'a>(records: impl Iterator<Item = Record<'a>>) -> Self {
        let mut this = Self::default();
        for record in records.filter(|record| deferred::is_deferred(record.head)) {
            let start = this.text.len();
            deferred::render(record.head, record.stored_message(), &mut this.text);
            this.places.push((record.payload.as_ptr().addr(), start..this.text.len()));
        }
        this
    }

    pub(super) fn message_of(&self, payload: &[u8]) -> &[u8] {
        let found = self.places.binary_search_by_key(&payload.as_ptr().addr(), |(address, _)| *address);
        found.map_or(&[], |index| &self.text[self.places[index].1.clone()])
    }
}
