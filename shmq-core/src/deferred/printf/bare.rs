//! Rendering the commonest conversions, which have no flags and no width, straight into spare capacity.
//!
//! It takes a message as far as it can, and `render` does the rest. Both give the same bytes.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::float::split;
use crate::sys::bytes::{copy, find_either};
use crate::sys::digits::{SHORT_DECIMALS, short_decimal};

/// What is asked of the vector beyond the stored length. What does not fit in its capacity is left to `render`.
const GROWTH: usize = 64;

/// Unlike a vector's, this length can stay in a register.
struct Text<'a> {
    room: &'a mut [MaybeUninit<u8>],
    /// This many bytes have been written.
    len: usize,
}

impl Text<'_> {
    /// Writes all of `bytes`, and keeps the first `kept`.
    #[inline(always)]
    fn put(&mut self, bytes: &[u8], kept: usize) -> Option<()> {
        if self.len + bytes.len() > self.room.len() {
            return None;
        }
        // SAFETY: the bytes end within `room`, which is borrowed exclusively.
        unsafe { copy(bytes, NonNull::from(&mut *self.room).cast().add(self.len)) };
        self.len += kept.min(bytes.len());
        Some(())
    }

    #[inline(always)]
    fn put_decimal(&mut self, value: u64, least: usize) -> Option<()> {
        let (digits, len) = (value < SHORT_DECIMALS).then(|| short_decimal(value, least))?;
        self.put(&digits, len)
    }

    #[inline(always)]
    fn put_signed(&mut self, value: i64) -> Option<()> {
        if value < 0 {
            self.put(b"-", 1)?;
        }
        self.put_decimal(value.unsigned_abs(), 1)
    }

    /// `precision` is from 1 to 8.
    #[inline(always)]
    fn put_fixed(&mut self, value: f64, precision: usize) -> Option<()> {
        let (whole, fraction) = split(value.abs(), precision)?;
        if value.is_sign_negative() {
            self.put(b"-", 1)?;
        }
        self.put_decimal(whole, 1)?;
        self.put(b".", 1)?;
        self.put_decimal(fraction, precision)
    }

    /// Converts the argument at the start of `arguments` by the start of `spec`. Returns how much it took of each.
    #[inline(always)]
    fn convert(&mut self, spec: &[u8], arguments: &[u8]) -> Option<(usize, usize)> {
        let (word, rest) = arguments.split_first_chunk()?;
        let word = u64::from_ne_bytes(*word);
        let spec_len = match *spec.first_chunk::<3>()? {
            [b's', ..] => {
                let string = rest.get(..usize::try_from(word).ok()?)?;
                return self.put(string, string.len()).map(|()| (1, 8 + string.len()));
            }
            [b'd', ..] => self.put_signed((word as i32).into()).map(|()| 1),
            [b'.', digit @ b'1'..=b'8', b'f'] => {
                self.put_fixed(f64::from_bits(word), (digit - b'0').into()).map(|()| 3)
            }
            [b'u', ..] => self.put_decimal((word as u32).into(), 1).map(|()| 1),
            [b'l', b'd', _] => self.put_signed(word as i64).map(|()| 2),
            [b'l' | b'z', b'u', _] => self.put_decimal(word, 1).map(|()| 2),
            _ => None,
        };
        Some((spec_len?, 8))
    }
}

/// Appends the text of a start of `encoded`, which has been split into `format` and `arguments`. Returns how much
/// it took of the format, and the arguments that are left.
#[inline(always)]
pub(super) fn render_start<'a>(
    encoded: &[u8],
    format: &[u8],
    mut arguments: &'a [u8],
    out: &mut Vec<u8>,
) -> (usize, &'a [u8]) {
    out.reserve(encoded.len() + GROWTH);
    let mut text = Text { room: out.spare_capacity_mut(), len: 0 };
    let mut at = 0;
    while let Some(chunk) = encoded.get(at..).and_then(<[u8]>::first_chunk) {
        let Some(literal) = find_either(chunk, *b"%\0") else {
            if text.put(chunk, chunk.len()).is_none() {
                break;
            }
            at += chunk.len();
            continue;
        };
        if text.put(chunk, literal).is_none() {
            break;
        }
        at += literal;
        if at == format.len() {
            break;
        }
        let before = text.len;
        let Some((spec_len, taken)) = text.convert(&encoded[at + 1..], arguments) else {
            text.len = before;
            break;
        };
        at += 1 + spec_len;
        arguments = &arguments[taken..];
        if at == format.len() {
            break;
        }
    }
    let len = text.len;
    // SAFETY: `put` has written that many bytes of the spare capacity.
    unsafe { out.set_len(out.len() + len) };
    (at, arguments)
}
