//! C's arrays as drafts, so that their bytes go straight into the queue.

use std::ffi::{c_char, c_int};

use libc::iovec;
use shmq_core::{Draft, Level};

use crate::arguments::{array, bytes, level};
use crate::failure::Errno;

/// `shmq_field_t`.
#[repr(C)]
pub(crate) struct Field {
    pub(crate) key: *const c_char,
    pub(crate) key_len: usize,
    pub(crate) value: *const c_char,
    pub(crate) value_len: usize,
}

impl Field {
    /// # Safety
    /// The contract.
    unsafe fn parts(&self) -> Result<(&[u8], &[u8]), Errno> {
        // SAFETY: the caller vouches for both.
        unsafe { Ok((bytes(self.key.cast(), self.key_len)?, bytes(self.value.cast(), self.value_len)?)) }
    }
}

/// Checked pieces: as a draft, one record; through `iter`, a record each.
#[derive(Clone, Copy)]
pub(crate) struct Pieces<'a>(&'a [iovec]);

impl<'a> Pieces<'a> {
    /// # Safety
    /// The contract, for `'a`.
    pub(crate) unsafe fn new(start: *const iovec, count: usize) -> Result<Self, Errno> {
        // SAFETY: the caller vouches for the array and for each piece.
        unsafe {
            let pieces = array(start, count)?;
            for piece in pieces {
                bytes(piece.iov_base, piece.iov_len)?;
            }
            Ok(Self(pieces))
        }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        // SAFETY: the caller of `new` vouched for each piece.
        self.0.iter().map(|piece| unsafe { bytes(piece.iov_base, piece.iov_len) }.unwrap_or_default())
    }
}

impl Draft for Pieces<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        for piece in self.iter() {
            put(piece);
        }
    }
}

/// A checked log record.
#[derive(Clone, Copy)]
pub(crate) struct FieldRecord<'a> {
    level: Level,
    message: &'a [u8],
    fields: &'a [Field],
}

impl FieldRecord<'_> {
    /// # Safety
    /// The contract, for as long as the draft lives.
    pub(crate) unsafe fn new(
        severity: c_int,
        message: *const c_char,
        len: usize,
        fields: *const Field,
        count: usize,
    ) -> Result<Self, Errno> {
        // SAFETY: the caller vouches for the message, the array and each field.
        unsafe {
            let fields = array(fields, count)?;
            for field in fields {
                field.parts()?;
            }
            Ok(Self { level: level(severity)?, message: bytes(message.cast(), len)?, fields })
        }
    }
}

impl Draft for FieldRecord<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.message);
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        // SAFETY: the caller of `new` vouched for each field.
        for (key, value) in self.fields.iter().flat_map(|field| unsafe { field.parts() }) {
            put(key, value);
        }
    }

    fn level(&self) -> Level {
        self.level
    }
}
