//! Who in this process consumes which list.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use super::arena::ListError;
use crate::sys::atomic::AtomicU64;

const SOLE: usize = usize::MAX;

/// By the address of a list's first word: the number of shared consumers, or `SOLE`.
static CONSUMERS: Mutex<BTreeMap<usize, usize>> = Mutex::new(BTreeMap::new());

/// The right to consume one list, alone or beside others, until it is dropped.
#[derive(Debug)]
pub(super) struct ConsumerClaim(usize);

impl ConsumerClaim {
    pub(super) fn sole(list: &AtomicU64) -> Result<Self, ListError> {
        Self::take(list, |count| (count == 0).then_some(SOLE))
    }

    pub(super) fn shared(list: &AtomicU64) -> Result<Self, ListError> {
        Self::take(list, |count| count.checked_add(1))
    }

    fn take(list: &AtomicU64, join: fn(usize) -> Option<usize>) -> Result<Self, ListError> {
        let address = std::ptr::from_ref(list).addr();
        let mut consumers = CONSUMERS.lock().unwrap_or_else(PoisonError::into_inner);
        let count = consumers.entry(address).or_default();
        *count = join(*count).ok_or(ListError::ConsumerExists)?;
        Ok(Self(address))
    }
}

impl Drop for ConsumerClaim {
    fn drop(&mut self) {
        let mut consumers = CONSUMERS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(count @ 2..SOLE) = consumers.remove(&self.0) {
            consumers.insert(self.0, count - 1);
        }
    }
}
