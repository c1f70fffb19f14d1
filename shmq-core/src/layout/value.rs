//! The values of fields that are more than text.
//!
//! Such a value is stored as its JSON text, so a reader that knows no types shows it as a string.
//! The types follow the last field as one item without a partner, which that reader passes over.

use std::io::{Cursor, Write};

use crate::sys::digits::{SHORT_DECIMALS, short_decimal};

/// How a field's bytes are to be understood.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum FieldType {
    /// A string of any bytes.
    #[default]
    Text,
    /// One JSON value, such as `42`, `1.5`, `true`, `null` or `{"a":[1]}`. An append does not check
    /// it. The outputs do, and give a string for what is not JSON.
    Json,
}

impl FieldType {
    /// A type that a later release adds is text to this one.
    #[inline]
    pub(crate) fn from_byte(byte: u8) -> Self {
        if byte == Self::Json as u8 { Self::Json } else { Self::Text }
    }
}

/// A field's value with its type. Strings, numbers and booleans convert with `into`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// A string of any bytes.
    Text(&'a [u8]),
    /// An integer.
    I64(i64),
    /// An integer. It is read back as `I64` if it fits.
    U64(u64),
    /// A float. JSON has no `NaN`, `Infinity` or `-Infinity`, so these become text.
    F64(f64),
    /// A boolean.
    Bool(bool),
    /// JSON text, unchecked: see [`FieldType::Json`]. It is read back as one of the above if it is
    /// a boolean or a number that fits.
    Json(&'a [u8]),
}

impl<'a> Value<'a> {
    /// The type that it is stored with, for a [`Draft`](crate::Draft) of your own.
    #[inline]
    pub fn field_type(self) -> FieldType {
        match self {
            Self::Text(_) => FieldType::Text,
            Self::F64(number) if !number.is_finite() => FieldType::Text,
            _ => FieldType::Json,
        }
    }

    /// Passes `put` the bytes that it is stored as, for a [`Draft`](crate::Draft) of your own. It allocates nothing.
    pub fn with_bytes<T>(self, put: impl FnOnce(&[u8]) -> T) -> T {
        let small = match self {
            Self::I64(number) => number.cast_unsigned(),
            Self::U64(number) => number,
            _ => SHORT_DECIMALS,
        };
        if small < SHORT_DECIMALS {
            let (digits, len) = short_decimal(small, 1);
            return put(&digits[..len]);
        }
        // The longest number, such as -2.2250738585072014e-308, has 24 bytes.
        let mut digits = Cursor::new([0; 32]);
        let _ = match self {
            Self::Text(bytes) | Self::Json(bytes) => return put(bytes),
            Self::Bool(value) => return put(if value { b"true" } else { b"false" }),
            Self::F64(number) if number.is_nan() => return put(b"NaN"),
            Self::F64(f64::INFINITY) => return put(b"Infinity"),
            Self::F64(f64::NEG_INFINITY) => return put(b"-Infinity"),
            // `Debug` gives the fewest digits that read back exactly, always with a point or an exponent.
            Self::F64(number) => write!(digits, "{number:?}"),
            Self::I64(number) => write!(digits, "{number}"),
            Self::U64(number) => write!(digits, "{number}"),
        };
        put(&digits.get_ref()[..digits.position() as usize])
    }

    pub(crate) fn stored_as(bytes: &'a [u8], field_type: FieldType) -> Self {
        match (field_type, bytes.trim_ascii()) {
            (FieldType::Text, _) => Self::Text(bytes),
            (FieldType::Json, b"true") => Self::Bool(true),
            (FieldType::Json, b"false") => Self::Bool(false),
            (FieldType::Json, number @ [b'-' | b'0'..=b'9', ..]) => Self::number(number).unwrap_or(Self::Json(bytes)),
            (FieldType::Json, _) => Self::Json(bytes),
        }
    }

    /// An integer beyond 64 bits is not rounded to a float.
    fn number(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?;
        if text.contains(['.', 'e', 'E']) {
            text.parse().ok().filter(|number: &f64| number.is_finite()).map(Self::F64)
        } else {
            text.parse().map(Self::I64).or_else(|_| text.parse().map(Self::U64)).ok()
        }
    }
}

macro_rules! value_from {
    ($($variant:ident: $($kind:ty),+;)+) => {$($(
        impl<'a> From<$kind> for Value<'a> {
            #[inline]
            fn from(value: $kind) -> Self {
                Self::$variant(value as _)
            }
        }
    )+)+};
}

value_from! {
    Text: &'a [u8];
    I64: i8, i16, i32, i64, isize;
    U64: u8, u16, u32, u64, usize;
    F64: f32, f64;
    Bool: bool;
}

impl<'a> From<&'a str> for Value<'a> {
    #[inline]
    fn from(text: &'a str) -> Self {
        Self::Text(text.as_bytes())
    }
}
