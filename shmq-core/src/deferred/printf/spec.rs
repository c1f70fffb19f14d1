//! Reading one conversion of a format, for the producer and the reader alike.

use crate::sys::bytes::find_either;

/// A width or a precision.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Amount {
    Absent,
    Given(u16),
    /// `*`
    Argument,
}

#[derive(Clone, Copy)]
pub(super) struct Spec {
    /// A set of the flags below.
    pub(super) flags: u8,
    pub(super) width: Amount,
    pub(super) precision: Amount,
    /// The size in bits of an integer as it is stored. A producer widens its `long` to 64.
    pub(super) bits: u8,
    /// Whether the integer is a `long`, a `size_t` or a `ptrdiff_t`, whose size is the producer's own.
    pub(super) is_long: bool,
    /// One of `diuoxXfFeEgGcsp%`.
    pub(super) conversion: u8,
}

pub(super) const LEFT: u8 = 1;
pub(super) const PLUS: u8 = 2;
pub(super) const SPACE: u8 = 4;
pub(super) const ALTERNATE: u8 = 8;
pub(super) const ZEROS: u8 = 16;

/// A width or a precision beyond this could not be rendered within the allowance.
pub(super) const MAX_AMOUNT: u16 = crate::deferred::ALLOWANCE as u16;

#[inline(always)]
fn byte_at(format: &[u8], at: usize) -> u8 {
    format.get(at).copied().unwrap_or(0)
}

#[inline(always)]
fn read_amount(format: &[u8], at: &mut usize) -> Option<Amount> {
    if byte_at(format, *at) == b'*' {
        *at += 1;
        return Some(Amount::Argument);
    }
    let start = *at;
    let mut value = 0;
    while let digit @ b'0'..=b'9' = byte_at(format, *at) {
        value = Some(value * 10 + u16::from(digit - b'0')).filter(|&value| value <= MAX_AMOUNT)?;
        *at += 1;
    }
    Some(if *at == start { Amount::Absent } else { Amount::Given(value) })
}

impl Spec {
    /// Reads the conversion that begins at `at`, just after its `%`, and moves `at` beyond it. `None`
    /// for one that is not deferred: positions, the locale's flags, `%n`, `%m`, `%a`, wide characters,
    /// long doubles, and flags that the standard leaves undefined or that glibc's releases differ on.
    #[inline(always)]
    pub(super) fn read(format: &[u8], at: &mut usize) -> Option<Self> {
        let (width, precision) = (Amount::Absent, Amount::Absent);
        let mut spec = Self { flags: 0, width, precision, bits: 32, is_long: false, conversion: 0 };
        // Most conversions are a single letter.
        if let conversion @ (b'd' | b's' | b'u' | b'x' | b'f' | b'%') = byte_at(format, *at) {
            *at += 1;
            return Some(Self { conversion, ..spec });
        }
        loop {
            spec.flags |= match byte_at(format, *at) {
                b'-' => LEFT,
                b'+' => PLUS,
                b' ' => SPACE,
                b'#' => ALTERNATE,
                b'0' => ZEROS,
                _ => break,
            };
            *at += 1;
        }
        spec.width = read_amount(format, at)?;
        if byte_at(format, *at) == b'.' {
            *at += 1;
            spec.precision = match read_amount(format, at)? {
                Amount::Absent => Amount::Given(0),
                amount => amount,
            };
        }
        let (letters, bits) = match (byte_at(format, *at), byte_at(format, *at + 1)) {
            (b'h', b'h') => (2, 8),
            (b'h', _) => (1, 16),
            (b'l', b'l') => (2, 64),
            (b'j' | b'l' | b'z' | b't', _) => (1, 64),
            _ => (0, 32),
        };
        let is_plain_long = letters == 1 && byte_at(format, *at) == b'l';
        spec.bits = bits;
        spec.is_long = letters == 1 && matches!(byte_at(format, *at), b'l' | b'z' | b't');
        spec.conversion = byte_at(format, *at + letters);
        *at += letters + 1;
        let is_deferred = match spec.conversion {
            b'd' | b'i' | b'u' | b'o' | b'x' | b'X' => true,
            b'f' | b'F' | b'e' | b'E' | b'g' | b'G' => (letters == 0 || is_plain_long) && spec.flags & ALTERNATE == 0,
            b's' => letters == 0 && spec.flags & !LEFT == 0,
            b'c' | b'p' => letters == 0 && spec.flags & !LEFT == 0 && spec.precision == Amount::Absent,
            _ => false,
        };
        is_deferred.then_some(spec)
    }
}

/// The place of the next `%` or zero byte from `at` on, or else the length.
#[inline(always)]
pub(super) fn find_special(format: &[u8], mut at: usize) -> usize {
    while let Some(chunk) = format.get(at..).and_then(<[u8]>::first_chunk) {
        match find_either(chunk, *b"%\0") {
            None => at += chunk.len(),
            Some(place) => return at + place,
        }
    }
    while at < format.len() && !matches!(format[at], b'%' | 0) {
        at += 1;
    }
    at
}
