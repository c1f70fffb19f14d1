//! `%f`, `%e` and `%g`. Like glibc, they round the exact value of the double to the nearest, and ties to even.

use std::io::Write;

use super::render::{Style, write_sign};
use crate::sys::digits::write_decimal;

/// Appends `value`, and returns where zeros would go to pad it, unless it is not finite.
#[inline(always)]
pub(super) fn write(value: f64, style: Style, out: &mut Vec<u8>) -> Option<usize> {
    write_sign(value.is_sign_negative(), style.flags, out);
    let start = out.len();
    let precision = style.precision.unwrap_or(6);
    let magnitude = value.abs();
    match style.conversion.to_ascii_lowercase() {
        _ if !value.is_finite() => out.extend_from_slice(if value.is_nan() { b"nan" } else { b"inf" }),
        b'f' => write_fixed(magnitude, precision, out),
        b'e' => {
            let exponent = write_mantissa(magnitude, precision, out);
            write_exponent(exponent, out);
        }
        _ => write_general(magnitude, precision.max(1), false, out),
    }
    if style.conversion.is_ascii_uppercase() {
        out[start..].make_ascii_uppercase();
    }
    value.is_finite().then_some(start)
}

#[inline(always)]
pub(in crate::deferred) fn write_fixed(value: f64, precision: usize, out: &mut Vec<u8>) {
    let Some((whole, fraction)) = split(value, precision) else { return write_fixed_slowly(value, precision, out) };
    write_decimal(whole, 1, out);
    if precision > 0 {
        out.push(b'.');
        write_decimal(fraction, precision, out);
    }
}

#[inline(never)]
fn write_fixed_slowly(value: f64, precision: usize, out: &mut Vec<u8>) {
    let _ = write!(out, "{value:.precision$}");
}

/// The whole part and the first `precision` decimals, rounded, where 128 bits hold the product exactly.
#[inline(always)]
pub(super) fn split(value: f64, precision: usize) -> Option<(u64, u64)> {
    const POWERS: [u64; 20] = {
        let mut powers = [1; 20];
        let mut at = 1;
        while at < powers.len() {
            powers[at] = 10 * powers[at - 1];
            at += 1;
        }
        powers
    };
    if value.to_bits() == 0 {
        return Some((0, 0)).filter(|_| precision < POWERS.len());
    }
    // The value is `mantissa` divided by two to the power of `shift`.
    let power = *POWERS.get(precision)?;
    let bits = value.to_bits();
    let shift = 1075_u32.checked_sub((bits >> 52) as u32).filter(|shift| (1..128).contains(shift))?;
    let mantissa = bits & ((1 << 52) - 1) | 1 << 52;
    // What is left beyond the decimals is a fraction of `2 * half`.
    let (whole, fraction, rest, half) = if shift < 64 {
        let scaled = u128::from(mantissa << (64 - shift)) * u128::from(power);
        (mantissa >> shift, (scaled >> 64) as u64, u128::from(scaled as u64), 1 << 63)
    } else {
        let scaled = u128::from(mantissa) * u128::from(power);
        (0, (scaled >> shift) as u64, scaled & ((1 << shift) - 1), 1 << (shift - 1))
    };
    let is_odd = if precision == 0 { whole } else { fraction } % 2 == 1;
    let fraction = fraction + u64::from(rest > half || rest == half && is_odd);
    Some(if fraction == power { (whole + 1, 0) } else { (whole, fraction) })
}

/// Appends one digit and `precision` decimals, and returns the power of ten.
#[inline(never)]
pub(in crate::deferred) fn write_mantissa(value: f64, precision: usize, out: &mut Vec<u8>) -> i32 {
    let _ = write!(out, "{value:.precision$e}");
    let letter = out.iter().rposition(|&byte| byte == b'e').unwrap_or(out.len());
    let exponent = out.get(letter + 1..).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    out.truncate(letter);
    exponent.unwrap_or(0)
}

pub(in crate::deferred) fn write_exponent(exponent: i32, out: &mut Vec<u8>) {
    out.extend_from_slice(if exponent < 0 { b"e-" } else { b"e+" });
    write_decimal(exponent.unsigned_abs().into(), 2, out);
}

/// `%g`, with `digits` significant digits.
#[inline(never)]
pub(in crate::deferred) fn write_general(value: f64, digits: usize, keeps_zeros: bool, out: &mut Vec<u8>) {
    let start = out.len();
    let exponent = write_mantissa(value, digits - 1, out);
    let is_fixed = (-4..digits as i32).contains(&exponent);
    if is_fixed {
        out.truncate(start);
        write_fixed(value, (digits as i32 - 1 - exponent) as usize, out);
    }
    if !keeps_zeros && out[start..].contains(&b'.') {
        while out.pop_if(|last| *last == b'0').is_some() {}
        out.pop_if(|last| *last == b'.');
    }
    if !is_fixed {
        write_exponent(exponent, out);
    }
}
