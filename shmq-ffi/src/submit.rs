//! `shmq_submit`: the general append.

use std::ffi::{c_char, c_int, c_uint};
use std::time::Duration;

use shmq_core::{Draft, FieldType, Level, WhenFull};

use crate::arguments::{array, shared, timeout};
use crate::boundary::{blocking_call, wait_free_call};
use crate::failure::{Errno, INVALID};
use crate::shared::SharedHandle;
use crate::values::{TypedField, TypedRecord};

pub(crate) const WILL_RETRY: c_uint = 1;
pub(crate) const IGNORE_LEVEL: c_uint = 2;

/// `shmq_record_t`.
#[repr(C)]
pub(crate) struct Submission {
    pub(crate) level: c_int,
    pub(crate) message: *const c_char,
    pub(crate) message_len: usize,
    pub(crate) values: *const TypedField,
    pub(crate) value_count: usize,
}

impl Submission {
    /// # Safety
    /// The contract.
    unsafe fn checked(&self) -> Result<TypedRecord<'_>, Errno> {
        // SAFETY: the caller's promise.
        unsafe { TypedRecord::new(self.level, self.message, self.message_len, self.values, self.value_count) }
    }
}

struct Submitted<'a> {
    record: TypedRecord<'a>,
    ignores_level: bool,
}

impl Draft for Submitted<'_> {
    fn message(&self, put: impl FnMut(&[u8])) {
        self.record.message(put);
    }

    fn fields(&self, put: impl FnMut(&[u8], &[u8])) {
        self.record.fields(put);
    }

    fn field_types(&self, put: impl FnMut(FieldType)) {
        self.record.field_types(put);
    }

    fn level(&self) -> Level {
        self.record.level()
    }

    fn ignores_level(&self) -> bool {
        self.ignores_level
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_submit(
    q: *mut SharedHandle,
    records: *const Submission,
    count: usize,
    timeout_ms: c_int,
    flags: c_uint,
) -> c_int {
    let submit = || {
        // SAFETY: the contract.
        let (q, records) = unsafe { (shared(q)?, array(records, count)?) };
        // SAFETY: the contract.
        let records = records.iter().map(|record| unsafe { record.checked() });
        records.clone().try_for_each(|record| record.map(drop))?;
        if flags & !(WILL_RETRY | IGNORE_LEVEL) != 0 {
            return Err(INVALID);
        }
        let when_full = match timeout(timeout_ms)? {
            None if flags & WILL_RETRY == 0 => WhenFull::Wait,
            Some(timeout) if flags & WILL_RETRY == 0 => WhenFull::DropAfter(timeout),
            timeout => WhenFull::KeepAfter(timeout.unwrap_or(Duration::MAX)),
        };
        let drafts = records.flatten().map(|record| Submitted { record, ignores_level: flags & IGNORE_LEVEL != 0 });
        Ok(q.producer.append_all(drafts, when_full)?)
    };
    if timeout_ms == 0 { wait_free_call(submit) } else { blocking_call(submit) }
}
