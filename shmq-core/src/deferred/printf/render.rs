//! The reader's side. Nothing here trusts the message, and libc's `printf` never sees it.

use super::float;
use super::spec::{ALTERNATE, Amount, LEFT, MAX_AMOUNT, PLUS, SPACE, Spec, ZEROS, find_special};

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
    // SAFETY: `strnlen` reads no byte beyond the limit.
    let format_len = unsafe { libc::strnlen(encoded.as_ptr().cast(), encoded.len()) };
    let (format, mut arguments) = (&encoded[..format_len], encoded.get(format_len + 1..).unwrap_or_default());
    let mut at = 0;
    while at < format.len() && out.len() < end {
        // The zero byte after the format ends the search, so it can go by whole words.
        let percent = find_special(encoded, at);
        push_short(out, &encoded[at..], percent - at);
        if percent >= format.len() {
            return;
        }
        at = percent + 1;
        let converted = match format.get(at) {
            // The commonest conversions need no style.
            Some(&letter @ (b'd' | b's')) => {
                at += 1;
                convert_bare(letter, &mut arguments, out)
            }
            _ => Spec::read(format, &mut at).and_then(|spec| convert(spec, &mut arguments, out)),
        };
        if converted.is_none() {
            return out.extend_from_slice(&format[percent..]);
        }
    }
}

/// Appends the first `len` bytes of `bytes`. Copying a fixed number and giving some back saves a call.
#[inline(always)]
pub(in crate::deferred) fn push_short(out: &mut Vec<u8>, bytes: &[u8], len: usize) {
    match bytes.first_chunk::<24>() {
        Some(chunk) if len <= chunk.len() => {
            let end = out.len() + len;
            out.extend_from_slice(chunk);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&bytes[..len]),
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

/// `%d` or `%s`.
#[inline(always)]
fn convert_bare(letter: u8, arguments: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    let word = take_word(arguments)?;
    if letter == b's' {
        return write_string(word, arguments, out);
    }
    write_sign((word as i32) < 0, 0, out);
    write_decimal((word as i32).unsigned_abs().into(), 1, out);
    Some(())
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
    let (style, word, start) = (read_style(spec, arguments)?, take_word(arguments)?, out.len());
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

/// Appends `value` with zeros ahead, so that there are `least` digits at least, which must not be 0.
#[inline(always)]
pub(in crate::deferred) fn write_decimal(value: u64, least: usize, out: &mut Vec<u8>) {
    if value >= 100_000_000 || least > 8 {
        return write_long_decimal(value, least, out);
    }
    // Halves, pairs and digits are divided out side by side in one word, by multiplying with reciprocals.
    let halves = (value / 10_000) | ((value % 10_000) << 32);
    let hundreds = ((halves * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | ((halves - 100 * hundreds) << 16);
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    let digits = tens | ((pairs - 10 * tens) << 8);
    let unwanted = (digits.trailing_zeros() as usize / 8).min(8 - least);
    let end = out.len() + 8 - unwanted;
    out.extend_from_slice(&((digits | u64::from_le_bytes([b'0'; 8])) >> (8 * unwanted)).to_le_bytes());
    out.truncate(end);
}

#[inline(never)]
fn write_long_decimal(value: u64, least: usize, out: &mut Vec<u8>) {
    Digits::decimal(value).write(least, out);
}

/// Digits that end at `END` of a buffer of zero digits, which is long enough for `push_short` from any of them.
struct Digits {
    buffer: [u8; 48],
    start: usize,
}

impl Digits {
    const END: usize = 24;

    #[inline(always)]
    fn decimal(mut value: u64) -> Self {
        let (mut buffer, mut start) = ([b'0'; 48], Self::END);
        while value >= 10 {
            let pair = (value % 100) as u8;
            value /= 100;
            start -= 2;
            buffer[start..start + 2].copy_from_slice(&[b'0' + pair / 10, b'0' + pair % 10]);
        }
        if value > 0 {
            start -= 1;
            buffer[start] = b'0' + value as u8;
        }
        Self { buffer, start }
    }

    fn in_power_of_two(mut value: u64, shift: u32, alphabet: &[u8; 16]) -> Self {
        let (mut buffer, mut start) = ([b'0'; 48], Self::END);
        while value > 0 {
            start -= 1;
            buffer[start] = alphabet[(value & ((1 << shift) - 1)) as usize];
            value >>= shift;
        }
        Self { buffer, start }
    }

    /// 0 has no digits.
    #[inline(always)]
    fn len(&self) -> usize {
        Self::END - self.start
    }

    /// Appends them with zeros ahead, so that there are `least` at least.
    #[inline(always)]
    fn write(&self, least: usize, out: &mut Vec<u8>) {
        if least > Self::END {
            out.resize(out.len() + least - Self::END, b'0');
        }
        let len = self.len().max(least.min(Self::END));
        push_short(out, &self.buffer[Self::END - len..], len);
    }
}

/// Returns where zeros would pad it.
#[inline(always)]
fn write_integer(word: u64, bits: u8, style: Style, out: &mut Vec<u8>) -> Option<usize> {
    let unused_bits = 64 - u32::from(bits);
    let (unsigned, signed) = (word << unused_bits >> unused_bits, ((word << unused_bits) as i64) >> unused_bits);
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
