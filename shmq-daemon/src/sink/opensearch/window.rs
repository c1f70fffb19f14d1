//! What is known of the entries that have been sent and are not settled.
//!
//! A receipt settles a prefix, but a bulk answer settles any of its documents. Those behind one that has to
//! wait are remembered here, so they are not sent again, and a rejection is counted when its turn comes.

use std::collections::VecDeque;

use shmq_core::internal::EntryId;

use super::form::Form;
use crate::sink::Receipt;

pub enum Fate {
    /// It is to be sent.
    Due,
    Stored,
    /// It holds the cluster's words.
    Rejected(String),
}

pub struct Slot {
    id: EntryId,
    pub fate: Fate,
    pub form: Form,
    /// Whether it has been refused while its index took others, which shows that the set-up is sound.
    pub is_at_fault: bool,
}

/// A slot for each of the first entries that are not settled.
#[derive(Default)]
pub struct Window(pub VecDeque<Slot>);

impl Window {
    /// Forgets the slots from the first that is not about the entry in its place.
    pub fn align(&mut self, ids: impl Iterator<Item = EntryId>) {
        let matching = self.0.iter().zip(ids).take_while(|(slot, id)| slot.id == *id).count();
        self.0.truncate(matching);
    }

    /// The slot of the entry at `place`, which is one beyond the last at most.
    pub fn slot(&mut self, place: usize, id: EntryId) -> &mut Slot {
        if place == self.0.len() {
            self.0.push_back(Slot { id, fate: Fate::Due, form: Form::default(), is_at_fault: false });
        }
        &mut self.0[place]
    }

    /// Settles the entries ahead of the first that is due.
    pub fn settle(&mut self, receipt: &mut Receipt) {
        while let Some(slot) = self.0.front() {
            match &slot.fate {
                Fate::Due => break,
                Fate::Stored => receipt.accept(1),
                Fate::Rejected(words) => receipt.reject(1, words),
            }
            self.0.pop_front();
        }
    }
}
