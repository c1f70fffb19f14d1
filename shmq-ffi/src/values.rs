//! `shmq_value_t`: a field with its type, to append and as it is read.

use std::ffi::{c_char, c_int};

use shmq_core::{Draft, FieldType, Level, Record, Value};

use crate::arguments::{array, bytes, level};
use crate::failure::{Errno, INVALID};

pub(crate) const TEXT: c_int = 0;
pub(crate) const INT: c_int = 1;
pub(crate) const UINT: c_int = 2;
pub(crate) const DOUBLE: c_int = 3;
pub(crate) const BOOL: c_int = 4;
pub(crate) const JSON: c_int = 5;

/// `shmq_value_t`.
#[repr(C)]
pub(crate) struct TypedField {
    pub(crate) key: *const c_char,
    pub(crate) key_len: usize,
    pub(crate) kind: c_int,
    pub(crate) text: *const c_char,
    pub(crate) text_len: usize,
    pub(crate) as_int: i64,
    pub(crate) as_uint: u64,
    pub(crate) as_double: f64,
}

impl TypedField {
    /// # Safety
    /// The contract.
    unsafe fn parts(&self) -> Result<(&[u8], Value<'_>), Errno> {
        // SAFETY: the caller vouches for the text of the kinds that have one.
        let text = || unsafe { bytes(self.text.cast(), self.text_len) };
        let value = match self.kind {
            TEXT => Value::Text(text()?),
            INT => Value::I64(self.as_int),
            UINT => Value::U64(self.as_uint),
            DOUBLE => Value::F64(self.as_double),
            BOOL => Value::Bool(self.as_int != 0),
            JSON => Value::Json(text()?),
            _ => return Err(INVALID),
        };
        // SAFETY: the caller vouches for the key.
        Ok((unsafe { bytes(self.key.cast(), self.key_len) }?, value))
    }

    /// They point into `record`'s batch.
    pub(crate) fn all_of(record: Record<'_>) -> impl Iterator<Item = Self> {
        record.fields().zip(record.values()).map(|((key, text), (_, value))| {
            let plain = Self {
                key: key.as_ptr().cast(),
                key_len: key.len(),
                kind: TEXT,
                text: text.as_ptr().cast(),
                text_len: text.len(),
                as_int: 0,
                as_uint: 0,
                as_double: 0.0,
            };
            match value {
                Value::I64(as_int) => Self { kind: INT, as_int, ..plain },
                Value::U64(as_uint) => Self { kind: UINT, as_uint, ..plain },
                Value::F64(as_double) => Self { kind: DOUBLE, as_double, ..plain },
                Value::Bool(is_true) => Self { kind: BOOL, as_int: is_true.into(), ..plain },
                Value::Json(_) => Self { kind: JSON, ..plain },
                _ => plain,
            }
        })
    }
}

/// A checked log record with typed fields.
#[derive(Clone, Copy)]
pub(crate) struct TypedRecord<'a> {
    level: Level,
    message: &'a [u8],
    values: &'a [TypedField],
}

impl TypedRecord<'_> {
    /// # Safety
    /// The contract, for as long as the draft lives.
    pub(crate) unsafe fn new(
        severity: c_int,
        message: *const c_char,
        len: usize,
        values: *const TypedField,
        count: usize,
    ) -> Result<Self, Errno> {
        // SAFETY: the caller vouches for the message, the array and each value.
        unsafe {
            let values = array(values, count)?;
            for value in values {
                value.parts()?;
            }
            Ok(Self { level: level(severity)?, message: bytes(message.cast(), len)?, values })
        }
    }

    fn values(&self) -> impl Iterator<Item = (&[u8], Value<'_>)> {
        // SAFETY: the caller of `new` vouched for each value.
        self.values.iter().flat_map(|value| unsafe { value.parts() })
    }
}

impl Draft for TypedRecord<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.message);
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        for (key, value) in self.values() {
            value.with_bytes(|bytes| put(key, bytes));
        }
    }

    fn field_types(&self, mut put: impl FnMut(FieldType)) {
        for (_, value) in self.values() {
            put(value.field_type());
        }
    }

    fn level(&self) -> Level {
        self.level
    }
}
