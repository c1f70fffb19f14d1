//! Recognising a sender's time by its shape. Each function splits it off the start of its input.

use super::split_while;

pub(crate) const MONTHS: [&[u8]; 12] =
    [b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec"];

/// What follows `shape`, in which `0` stands for any digit.
fn after<'a>(shape: &[u8], bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (start, rest) = bytes.split_at_checked(shape.len())?;
    let fits = |(&wanted, &byte): (&u8, &u8)| if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted };
    shape.iter().zip(start).all(fits).then_some(rest)
}

fn after_fraction(bytes: &[u8]) -> &[u8] {
    after(b".0", bytes).map_or(bytes, |rest| split_while(rest, 8, |byte| byte.is_ascii_digit()).1)
}

/// `Oct  9 22:14:15`
pub(super) fn traditional(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (_, rest) = bytes.split_at_checked(3).filter(|(month, _)| MONTHS.contains(month))?;
    let rest = after(b" 00 ", rest).or_else(|| after(b"  0 ", rest)).or_else(|| after(b" 0 ", rest))?;
    let rest = after_fraction(after(b"00:00:00", rest)?);
    Some(bytes.split_at(bytes.len() - rest.len()))
}

/// `2003-10-11T22:14:15.003Z`
pub(super) fn rfc3339(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = after_fraction(after(b"0000-00-00T00:00:00", bytes)?);
    let rest = [&b"Z"[..], b"+00:00", b"-00:00"].iter().find_map(|zone| after(zone, rest)).unwrap_or(rest);
    Some(bytes.split_at(bytes.len() - rest.len()))
}
