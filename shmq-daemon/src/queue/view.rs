//! The batch in hand as the sinks get it.

use std::sync::Arc;

use shmq_core::internal::identity_of_consumed;
use shmq_core::{Batch, Consumer, Entries};

use crate::transform::{Editor, Versions};

/// By default it shows each batch as it is.
#[derive(Default)]
pub struct View {
    /// `None` for a buffer, whose entries have been edited on their way in.
    versions: Option<Arc<Versions>>,
    /// That of the file, if a sink needs ids, and else 0.
    pub(super) identity: u64,
    editor: Editor,
    /// The version under which the editor has the batch in hand.
    edited: Option<u64>,
}

impl View {
    pub fn through(versions: &Arc<Versions>) -> Self {
        Self { versions: Some(Arc::clone(versions)), ..Self::default() }
    }

    /// Has the entries of `consumer` keep their ids wherever they are copied to.
    pub(super) fn keep_ids(&mut self, consumer: &Consumer) {
        self.identity = identity_of_consumed(consumer);
    }

    pub(super) fn current_version(&self) -> u64 {
        self.versions.as_ref().map_or(0, |versions| versions.current.version)
    }

    pub(super) fn forget_batch(&mut self) {
        self.edited = None;
    }

    /// The entries of `batch` under the transforms with this `version`.
    pub fn of<'a>(&'a mut self, batch: &'a Batch<'_>, version: u64) -> Entries<'a> {
        let keeps_ids = self.identity != 0;
        let Some(versions) = self.versions.as_ref().filter(|_| version != 0 || keeps_ids) else { return batch.iter() };
        if self.edited.replace(version) != Some(version) {
            self.editor.edit(&versions.get(version), batch.iter(), self.identity, keeps_ids);
        }
        self.editor.entries()
    }
}
