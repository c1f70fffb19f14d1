//! The values of a message from `shmq.hpp`, which are written as C++'s fmt writes them.

use std::ffi::c_char;
use std::fmt::LowerExp;
use std::io::Write;
use std::str::FromStr;

use super::render::{write_integer, write_sign, write_text};
use super::spec::{Align, Notation, Spec};
use super::value::Value;
use crate::deferred::printf::{write_exponent, write_fixed, write_general, write_mantissa};

/// Like `render::write_value`. It changes `spec` where fmt pads a value in another way than the spec says.
#[inline(always)]
pub(super) fn write_value(value: Value<'_>, spec: &mut Spec<'_>, out: &mut Vec<u8>) -> Option<usize> {
    let is_as_text = matches!(spec.notation, Notation::Display | Notation::Debug | Notation::Other(b'c' | b's'));
    spec.pads_with_zeros &= spec.align.is_none();
    let (is_negative, magnitude) = match value {
        Value::F32(number) => return write_float(number.into(), number.abs(), spec, out),
        Value::F64(number) => return write_float(number, number.abs(), spec, out),
        Value::Text(text) => return write_as_text(text, spec, out),
        Value::Bool(truth) if is_as_text => return write_as_text(if truth { b"true" } else { b"false" }, spec, out),
        Value::Char(byte) if is_as_text => return write_as_text(&[byte as u8], spec, out),
        Value::Bool(truth) => (false, truth.into()),
        Value::Char(byte) => split_sign((byte as u8 as c_char).into()),
        Value::U64(number) => (false, number.into()),
        Value::I64(number) => split_sign(number.into()),
        Value::U128(number) => (false, number),
        Value::I128(number) => split_sign(number),
        Value::Pointer(address) => {
            (spec.notation, spec.is_alternate) = (Notation::LowerHex, true);
            (false, address.into())
        }
    };
    let prefix: &[u8] = match spec.notation {
        Notation::Display | Notation::Debug => return Some(write_integer(is_negative, magnitude, spec, out)),
        Notation::Other(b'c') => {
            let byte = if is_negative { magnitude.wrapping_neg() } else { magnitude } as u8;
            return write_as_text(&[byte], spec, out);
        }
        Notation::Binary => b"0b",
        Notation::Other(b'B') => b"0B",
        Notation::Octal if magnitude != 0 => b"0",
        Notation::LowerHex => b"0x",
        Notation::UpperHex => b"0X",
        Notation::Octal | Notation::Other(_) => b"",
    };
    write_sign(is_negative, spec, out);
    out.extend_from_slice(if spec.is_alternate { prefix } else { b"" });
    let notation = if let Notation::Other(b'B') = spec.notation { Notation::Binary } else { spec.notation };
    Some(write_integer(false, magnitude, &Spec { notation, ..Spec::BARE }, out))
}

fn split_sign(number: i128) -> (bool, u128) {
    (number < 0, number.unsigned_abs())
}

#[inline(always)]
fn write_as_text(text: &[u8], spec: &Spec<'_>, out: &mut Vec<u8>) -> Option<usize> {
    write_text(text, spec, out);
    None
}

/// `magnitude` is that of `number`, in the type that the caller had.
#[inline(always)]
fn write_float<F>(number: f64, magnitude: F, spec: &mut Spec<'_>, out: &mut Vec<u8>) -> Option<usize>
where
    F: LowerExp + FromStr + PartialEq,
{
    write_sign(number.is_sign_negative(), spec, out);
    let start = out.len();
    let letter = match spec.notation {
        Notation::Other(letter) => letter,
        Notation::Debug => b'f',
        _ => b'g',
    };
    let precision = spec.precision.unwrap_or(6);
    match letter.to_ascii_lowercase() {
        _ if !number.is_finite() => out.extend_from_slice(if number.is_nan() { b"nan" } else { b"inf" }),
        b'f' => write_fixed(number.abs(), precision, out),
        b'e' => write_exponent(write_mantissa(number.abs(), precision, out), out),
        _ if matches!((spec.notation, spec.precision), (Notation::Display, None)) => write_shortest(magnitude, out),
        _ => write_general(number.abs(), precision.max(1), spec.is_alternate, out),
    }
    if spec.is_alternate && number.is_finite() && !out[start..].contains(&b'.') {
        match out[start..].iter().position(|&byte| byte == b'e') {
            Some(exponent) => out.insert(start + exponent, b'.'),
            None => out.extend_from_slice(if letter.eq_ignore_ascii_case(&b'f') { b"." } else { b".0" }),
        }
    }
    if letter.is_ascii_uppercase() {
        out[start..].make_ascii_uppercase();
    }
    // What is not finite never gets zeros.
    if !number.is_finite() && spec.pads_with_zeros {
        spec.align = Some(Align::Right);
    } else if !number.is_finite() && spec.fill == b"0" {
        spec.fill = b" ";
    }
    number.is_finite().then_some(start)
}

/// The fewest digits that read back as `magnitude`, with an exponent unless that is from -4 to 15.
#[inline(never)]
fn write_shortest<F: LowerExp + FromStr + PartialEq>(magnitude: F, out: &mut Vec<u8>) {
    let start = out.len();
    let _ = write!(out, "{magnitude:e}");
    let mantissa_len = out[start..].iter().position(|&byte| byte == b'e').unwrap_or(1);
    // Of two texts that are equally near, Rust takes the higher and fmt the even one, as rounding to a precision does.
    if mantissa_len > 7 && out[start + mantissa_len - 1] % 2 == 1 {
        let end = out.len();
        let _ = write!(out, "{magnitude:.*e}", mantissa_len - 2);
        let reads_back = str::from_utf8(&out[end..]).ok().and_then(|text| text.parse().ok()) == Some(magnitude);
        out.drain(if reads_back { start..end } else { end..out.len() });
    }
    let exponent = str::from_utf8(&out[start + mantissa_len + 1..]).ok().and_then(|digits| digits.parse().ok());
    let exponent: i32 = exponent.unwrap_or(0);
    out.truncate(start + mantissa_len);
    if !(-4..16).contains(&exponent) {
        return write_exponent(exponent, out);
    }
    if mantissa_len > 1 {
        out.remove(start + 1);
    }
    let places = exponent.unsigned_abs() as usize;
    if exponent < 0 {
        out.splice(start..start, b"0.000"[..1 + places].iter().copied());
    } else if start + places + 1 < out.len() {
        out.insert(start + places + 1, b'.');
    } else {
        out.resize(start + places + 1, b'0');
    }
}

/// How many characters of `text` take a second column. The ranges are those of C++20's [format.string.std].
pub(super) fn wide_characters(text: &[u8]) -> usize {
    let is_wide = |character: &char| {
        matches!(u32::from(*character),
            0x1100..=0x115f | 0x2329..=0x232a | 0x2e80..=0x303e | 0x3040..=0xa4cf | 0xac00..=0xd7a3 | 0xf900..=0xfaff
            | 0xfe10..=0xfe19 | 0xfe30..=0xfe6f | 0xff00..=0xff60 | 0xffe0..=0xffe6 | 0x1f300..=0x1f64f
            | 0x1f900..=0x1f9ff | 0x20000..=0x2fffd | 0x30000..=0x3fffd)
    };
    text.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter(is_wide).count()
}
