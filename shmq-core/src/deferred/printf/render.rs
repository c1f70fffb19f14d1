//! The reader's side. Nothing here trusts the message, and libc's `printf` never sees it.

use super::spec::{ALTERNATE, Amount, LEFT, MAX_AMOUNT, PLUS, SPACE, Spec, ZEROS, find_special};
use super::{bare, float};
use crate::deferred::split_format;
use crate::sys::digits::{Digits, push_short};

/// A conversion whose `*`s have been read.
#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) flags: u8,
    pub(super) width: usize,
    pub(super) precision: Option<usize>,
    pub(super) conversion: u8,
}

/// Appends the text of `encoded`, and stops soon after `out` has reached the length `end`. From a
/// conversion that makes no sense or lacks its argument, the rest of the format is given as it is.
pub(in crate::deferred) fn render(encoded: &[u8], end: usize, out: &mut Vec<u8>) {
    let (format, arguments) = split_format(encoded);
    let (at, arguments) = bare::render_start(encoded, format, arguments, out);
    if at < format.len() {
        render_rest(encoded, format, at, arguments, end, out);
    }
}

#[inline(never)]
fn render_rest(encoded: &[u8], format: &[u8], mut at: usize, mut arguments: &[u8], end: usize, out: &mut Vec<u8>) {
    while at < format.len() && out.len() < end {
        // The zero byte after the format ends the search, so it can go by whole chunks.
        let percent = find_special(encoded, at);
        push_short(out, &encoded[at..], percent - at);
        if percent >= format.len() {
            return;
        }
        at = percent + 1;
        if Spec::read(format, &mut at).and_then(|spec| convert(spec, &mut arguments, out)).is_none() {
            return out.extend_from_slice(&format[percent..]);
        }
    }
}

#[inline(always)]
fn take_word(arguments: &mut &[u8]) -> Option<u64> {
    let (word, rest) = arguments.split_first_chunk()?;
    *arguments = rest;
    Some(u64::from_ne_bytes(*word))
}

#[inline(always)]
fn read_style(spec: Spec, arguments: &mut &[u8]) -> Option<Style> {
    let mut flags = spec.flags;
    let width = match spec.width {
        Amount::Absent => 0,
        Amount::Given(width) => width.into(),
        Amount::Argument => {
            let width = take_word(arguments)? as i32;
            flags |= if width < 0 { LEFT } else { 0 };
            width.unsigned_abs().min(MAX_AMOUNT.into()) as usize
        }
    };
    let precision = match spec.precision {
        Amount::Absent => None,
        Amount::Given(precision) => Some(precision.into()),
        Amount::Argument => usize::try_from((take_word(arguments)? as i32).min(MAX_AMOUNT.into())).ok(),
    };
    Some(Style { flags, width, precision, conversion: spec.conversion })
}

#[inline(always)]
fn write_string(len: u64, arguments: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (string, rest) = arguments.split_at_checked(usize::try_from(len).ok()?)?;
    *arguments = rest;
    out.extend_from_slice(string);
    Some(())
}

#[inline(always)]
fn convert(spec: Spec, arguments: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    if spec.conversion == b'%' {
        out.push(b'%');
        return Some(());
    }
    let style = read_style(spec, arguments)?;
    let word = take_word(arguments)?;
    let start = out.len();
    // Where zeros go, if the conversion is padded with them.
    let zeros_at = match style.conversion {
        b's' => {
            write_string(word, arguments, out)?;
            None
        }
        b'c' => {
            out.push(word as u8);
            None
        }
        b'p' if word == 0 => {
            out.extend_from_slice(b"(nil)");
            None
        }
        b'p' => write_integer(word, 64, Style { flags: ALTERNATE, conversion: b'x', ..style }, out),
        b'f' | b'F' | b'e' | b'E' | b'g' | b'G' => float::write(f64::from_bits(word), style, out),
        _ => write_integer(word, spec.bits, style, out),
    };
    if out.len() - start < style.width {
        pad(style, start, zeros_at, out);
    }
    Some(())
}

/// Brings the conversion that began at `start` to its width.
#[inline(never)]
fn pad(style: Style, start: usize, zeros_at: Option<usize>, out: &mut Vec<u8>) {
    let (at, filler) = match zeros_at {
        _ if style.flags & LEFT != 0 => (out.len(), b' '),
        Some(at) if style.flags & ZEROS != 0 => (at, b'0'),
        _ => (start, b' '),
    };
    let missing = style.width - (out.len() - start);
    out.resize(out.len() + missing, filler);
    out[at..].rotate_right(missing);
}

#[inline(always)]
pub(super) fn write_sign(is_negative: bool, flags: u8, out: &mut Vec<u8>) {
    if is_negative {
        out.push(b'-');
    } else if flags & (PLUS | SPACE) != 0 {
        out.push(if flags & PLUS != 0 { b'+' } else { b' ' });
    }
}

/// Appends an integer, and returns where zeros would go to pad it, unless it has a precision.
#[inline(always)]
fn write_integer(word: u64, bits: u8, style: Style, out: &mut Vec<u8>) -> Option<usize> {
    let unused_bits = 64 - u32::from(bits);
    let unsigned = word << unused_bits >> unused_bits;
    let signed = ((word << unused_bits) as i64) >> unused_bits;
    let is_alternate = style.flags & ALTERNATE != 0;
    let mut least = style.precision.unwrap_or(1);
    let digits = match style.conversion {
        b'd' | b'i' => {
            write_sign(signed < 0, style.flags, out);
            Digits::decimal(signed.unsigned_abs())
        }
        b'u' => Digits::decimal(unsigned),
        b'o' => {
            let digits = Digits::in_power_of_two(unsigned, 3, b"0123456789abcdef");
            least = least.max(if is_alternate { digits.len() + 1 } else { 0 });
            digits
        }
        letter => {
            if is_alternate && unsigned != 0 {
                out.extend_from_slice(&[b'0', letter]);
            }
            Digits::in_power_of_two(unsigned, 4, if letter == b'x' { b"0123456789abcdef" } else { b"0123456789ABCDEF" })
        }
    };
    let digits_at = out.len();
    digits.write(least, out);
    style.precision.is_none().then_some(digits_at)
}
