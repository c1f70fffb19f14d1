//! The reader's side. Nothing here trusts the message.

use std::fmt;
use std::io::Write;

use super::fmt_rules;
use super::spec::{Align, Notation, Spec};
use super::value::Value;
use crate::deferred::printf::write_fixed;
use crate::deferred::split_format;
use crate::sys::bytes::find_either;
use crate::sys::digits::{push_short, write_decimal};

/// Appends the text of `encoded`, and stops soon after `out` has reached the length `end`. From a
/// placeholder that makes no sense or lacks its argument, the rest of the format is given as it is.
pub(in crate::deferred) fn render<const BY_FMT: bool>(encoded: &[u8], end: usize, out: &mut Vec<u8>) {
    let (mut format, mut arguments) = split_format(encoded);
    let format_len = format.len();
    while !format.is_empty() && out.len() < end {
        // The arguments follow the format, so the search and the copy can mostly go by whole chunks.
        let onward = &encoded[format_len - format.len()..];
        let text_len = match onward.first_chunk() {
            Some(chunk) => find_either(chunk, *b"{}").unwrap_or(chunk.len()),
            None => onward.iter().position(|byte| matches!(byte, b'{' | b'}')).unwrap_or(onward.len()),
        };
        let text_len = text_len.min(format.len());
        push_short(out, onward, text_len);
        format = &format[text_len..];
        if !matches!(format, [b'{' | b'}', ..]) {
            continue;
        }
        if let Some(after) = replace_commonest::<BY_FMT>(format, &mut arguments, out) {
            format = after;
            continue;
        }
        match replace_braces::<BY_FMT>(format, &mut arguments, out) {
            Some(after) => format = after,
            None => return out.extend_from_slice(format),
        }
    }
}

/// `replace_braces` for `{}` with an integer or a string, and for a double with a precision of one digit.
/// `None`, with nothing done, for any other.
#[inline(always)]
fn replace_commonest<'a, const BY_FMT: bool>(
    format: &'a [u8],
    arguments: &mut &[u8],
    out: &mut Vec<u8>,
) -> Option<&'a [u8]> {
    let mut rest = *arguments;
    let after = match (format, Value::read(&mut rest)?) {
        ([b'{', b'}', after @ ..], value) => {
            match value {
                Value::U64(number) => write_decimal(number, 1, out),
                Value::I64(number) => _ = write_integer(number < 0, number.unsigned_abs().into(), &Spec::BARE, out),
                Value::Text(text) => out.extend_from_slice(text),
                _ => return None,
            }
            after
        }
        ([b'{', b':', b'.', digit @ b'0'..=b'9', ending @ ..], Value::F64(number)) if number.is_finite() => {
            let after = ending.strip_prefix(if BY_FMT { &b"?}"[..] } else { b"}" })?;
            write_sign(number.is_sign_negative(), &Spec::BARE, out);
            write_fixed(number.abs(), (digit - b'0').into(), out);
            after
        }
        _ => return None,
    };
    *arguments = rest;
    Some(after)
}

/// Renders the placeholder or the doubled brace that `format` starts with, and returns what follows it.
#[inline(never)]
fn replace_braces<'a, const BY_FMT: bool>(
    format: &'a [u8],
    arguments: &mut &[u8],
    out: &mut Vec<u8>,
) -> Option<&'a [u8]> {
    if let [brace @ b'{', b'{', after @ ..] | [brace @ b'}', b'}', after @ ..] = format {
        out.push(*brace);
        return Some(after);
    }
    let mut rest = format.strip_prefix(b"{")?;
    let mut spec = Spec::read::<BY_FMT>(&mut rest)?;
    let start = out.len();
    let value = Value::read(arguments)?;
    let digits_at = if BY_FMT { fmt_rules::write_value(value, &mut spec, out) } else { write_value(value, &spec, out) };
    if spec.width != 0 {
        let wide = if BY_FMT { fmt_rules::wide_characters(&out[start..]) } else { 0 };
        pad(&Spec { width: spec.width.saturating_sub(wide), ..spec }, start, digits_at, out);
    }
    Some(rest)
}

/// For a number, returns where its digits start.
#[inline(always)]
fn write_value(value: Value<'_>, spec: &Spec<'_>, out: &mut Vec<u8>) -> Option<usize> {
    match value {
        Value::U64(number) | Value::Pointer(number) => return Some(write_integer(false, number.into(), spec, out)),
        Value::I64(number) => return Some(write_integer(number < 0, number.unsigned_abs().into(), spec, out)),
        Value::U128(number) => return Some(write_integer(false, number, spec, out)),
        Value::I128(number) => return Some(write_integer(number < 0, number.unsigned_abs(), spec, out)),
        Value::F32(number) => return Some(write_float(number.into(), number.abs(), spec, out)),
        Value::F64(number) => return Some(write_float(number, number.abs(), spec, out)),
        Value::Bool(truth) => write_text(if truth { b"true" } else { b"false" }, spec, out),
        Value::Char(character) => write_text(character.encode_utf8(&mut [0; 4]).as_bytes(), spec, out),
        Value::Text(text) => write_text(text, spec, out),
    }
    None
}

#[inline(always)]
pub(super) fn write_sign(is_negative: bool, spec: &Spec<'_>, out: &mut Vec<u8>) {
    if let Some(sign) = if is_negative { Some(b'-') } else { spec.sign } {
        out.push(sign);
    }
}

#[inline(always)]
pub(super) fn write_integer(is_negative: bool, magnitude: u128, spec: &Spec<'_>, out: &mut Vec<u8>) -> usize {
    write_sign(is_negative, spec, out);
    let digits_at = out.len();
    match (spec.notation, u64::try_from(magnitude)) {
        (Notation::Display | Notation::Debug, Ok(magnitude)) => write_decimal(magnitude, 1, out),
        _ => return write_in_any_base(magnitude, spec, out),
    }
    digits_at
}

#[inline(never)]
fn write_in_any_base(magnitude: u128, spec: &Spec<'_>, out: &mut Vec<u8>) -> usize {
    out.extend_from_slice(match spec.notation {
        Notation::Binary if spec.is_alternate => b"0b",
        Notation::Octal if spec.is_alternate => b"0o",
        Notation::LowerHex | Notation::UpperHex if spec.is_alternate => b"0x",
        _ => b"",
    });
    let digits_at = out.len();
    let _ = match spec.notation {
        Notation::Display | Notation::Debug | Notation::Other(_) => write!(out, "{magnitude}"),
        Notation::Binary => write!(out, "{magnitude:b}"),
        Notation::Octal => write!(out, "{magnitude:o}"),
        Notation::LowerHex => write!(out, "{magnitude:x}"),
        Notation::UpperHex => write!(out, "{magnitude:X}"),
    };
    digits_at
}

/// `magnitude` is that of `number`, in the type that the caller had.
#[inline(always)]
fn write_float(number: f64, magnitude: impl fmt::Display + fmt::Debug, spec: &Spec<'_>, out: &mut Vec<u8>) -> usize {
    if !number.is_nan() {
        write_sign(number.is_sign_negative(), spec, out);
    }
    let digits_at = out.len();
    match (spec.precision, spec.notation) {
        (Some(precision), _) => write_fixed(number.abs(), precision, out),
        (None, Notation::Debug) => drop(write!(out, "{magnitude:?}")),
        (None, _) => drop(write!(out, "{magnitude}")),
    }
    digits_at
}

fn starts_character(byte: u8) -> bool {
    byte & 0xc0 != 0x80
}

#[inline(always)]
pub(super) fn write_text(text: &[u8], spec: &Spec<'_>, out: &mut Vec<u8>) {
    let cut = spec.precision.and_then(|kept| (0..text.len()).filter(|&at| starts_character(text[at])).nth(kept));
    out.extend_from_slice(&text[..cut.unwrap_or(text.len())]);
}

/// Brings the value that began at `start` to its width, which counts characters.
#[inline(never)]
fn pad(spec: &Spec<'_>, start: usize, digits_at: Option<usize>, out: &mut Vec<u8>) {
    let missing = spec.width.saturating_sub(out[start..].iter().filter(|&&byte| starts_character(byte)).count());
    let (at, fill, before) = match (digits_at, spec.align) {
        (Some(at), _) if spec.pads_with_zeros => (at, &b"0"[..], missing),
        (_, Some(Align::Left)) | (None, None) => (start, spec.fill, 0),
        (_, Some(Align::Centre)) => (start, spec.fill, missing / 2),
        (_, Some(Align::Right)) | (Some(_), None) => (start, spec.fill, missing),
    };
    match fill {
        [byte] => out.resize(out.len() + missing, *byte),
        _ => out.extend(std::iter::repeat_n(fill, missing).flatten()),
    }
    out[at..].rotate_right(before * fill.len());
}

#[cfg(all(test, not(shmq_loom)))]
mod tests {
    use super::*;
    use crate::deferred::ALLOWANCE;

    fn rendered(pieces: &[&[u8]]) -> Vec<u8> {
        let encoded = pieces.concat();
        let mut out = Vec::new();
        render::<true>(&encoded, encoded.len() + ALLOWANCE, &mut out);
        // The last placeholder may pass the end by its precision, or by its width in fills of 4 bytes.
        assert!(out.len() <= 2 * encoded.len() + 6 * ALLOWANCE, "{encoded:?}");
        out.clear();
        render::<false>(&encoded, encoded.len() + ALLOWANCE, &mut out);
        out
    }

    #[test]
    fn every_stored_type_is_read_as_documented() {
        let text = rendered(&[
            b"{{{:#x} {} {} {} {} {:.1} {} {} {:>3}}}\0",
            &[&b"u"[..], &255_u64.to_ne_bytes(), b"i", &(-2_i64).to_ne_bytes()].concat(),
            &[&b"U"[..], &3_u128.to_ne_bytes(), b"I", &(-4_i128).to_ne_bytes()].concat(),
            &[&b"f"[..], &0.1_f32.to_ne_bytes(), b"d", &0.25_f64.to_ne_bytes()].concat(),
            &[&b"b\x01c"[..], &0x7a_u32.to_ne_bytes(), b"s", &2_u32.to_ne_bytes(), b"ab"].concat(),
        ]);
        assert_eq!(text, b"{0xff -2 3 -4 0.1 0.2 true z  ab}");
    }

    #[test]
    fn a_bad_placeholder_and_the_rest_are_given_as_they_are() {
        for rest in ["{:99999999999999999999999} {}", "{:.65536}", "{:4097}", "{:.}", "{name}", "} {}", "{", "{:"] {
            assert_eq!(rendered(&[b"{} ", rest.as_bytes(), b"\0b\x01b\x01"]), format!("true {rest}").as_bytes());
        }
        for argument in [&b""[..], b"u123", b"s\xff\xff\xff\xffab", b"c\xff\xff\xff\xff", b"?"] {
            assert_eq!(rendered(&[b"a {} b\0", argument]), b"a {} b");
        }
    }

    #[test]
    fn any_bytes_give_bounded_text() {
        let parts: Vec<_> =
            "{ {: {: } } {} < ^ > + # 0 7 4096 . .4096 ? x b e g f c B é 🦀 {:🦀^4096} {:.4096}".split(' ').collect();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut encoded = Vec::new();
            for _ in 0..random.usize(..24) {
                match random.u8(..16) {
                    0 => encoded.push(random.u8(..)),
                    _ => encoded.extend(parts[random.usize(..parts.len())].bytes()),
                }
            }
            encoded.push(0);
            for _ in 0..random.usize(..8) {
                let types = [(b'u', 8), (b'i', 8), (b'U', 16), (b'I', 16), (b'f', 4), (b'd', 8), (b'c', 4), (b's', 7)];
                let (letter, len) = types[random.usize(..types.len())];
                encoded.push(letter);
                encoded.extend((0..len).map(|_| [0, 0, 3, 0xff, random.u8(..)][random.usize(..5)]));
            }
            assert!(rendered(&[&encoded]).len() <= 2 * encoded.len() + 6 * ALLOWANCE, "{encoded:?}");
        }
    }
}
