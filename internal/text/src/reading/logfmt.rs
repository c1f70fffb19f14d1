//! A line of `key=value` pairs. One word that is no pair makes it prose, so keys without a value are not read.

use super::pairs::{Pairs, Written};

/// Fills `pairs`. False unless the whole line is pairs, and at least `fewest` of them.
pub fn parse(line: &[u8], fewest: usize, pairs: &mut Pairs) -> bool {
    pairs.clear();
    let mut rest = line.trim_ascii();
    while !rest.is_empty() {
        let Some((key, value, after)) = split_pair(rest) else { return false };
        // A message is text, even when it is `42`.
        let value = match value {
            Written::Json(text) if key == b"msg" || key == b"message" => Written::Text(text),
            value => value,
        };
        pairs.push(Written::Text(key), value);
        rest = after.trim_ascii_start();
    }
    pairs.len() >= fewest
}

fn split_pair(text: &[u8]) -> Option<(&[u8], Written<'_>, &[u8])> {
    let is_in_key = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"_@.-/#".contains(byte);
    let (key, rest) = text.split_at(text.iter().position(|byte| !is_in_key(byte))?);
    if matches!(key, [] | [b'0'..=b'9' | b'-' | b'.' | b'/' | b'#', ..]) {
        return None;
    }
    match rest {
        [b'=', b'"', quoted @ ..] => {
            let end = closing_quote(quoted)?;
            let after = &quoted[end + 1..];
            after.first().is_none_or(u8::is_ascii_whitespace).then_some((key, Written::Quoted(&quoted[..end]), after))
        }
        [b'=', b'=', ..] => None,
        [b'=', bare @ ..] => {
            let (value, after) = bare.split_at(bare.iter().position(u8::is_ascii_whitespace).unwrap_or(bare.len()));
            // `x=1, y=2` is a sentence.
            let is_prose = value.contains(&b'"') || matches!(value, [.., b',' | b';']);
            let value = if is_typed(value) { Written::Json(value) } else { Written::Text(value) };
            (!is_prose).then_some((key, value, after))
        }
        _ => None,
    }
}

fn closing_quote(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

/// Booleans and plain decimals. `007` and `12e45` are more often names than numbers.
fn is_typed(value: &[u8]) -> bool {
    let is_digits = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    let mut parts = value.strip_prefix(b"-").unwrap_or(value).splitn(2, |&byte| byte == b'.');
    let is_whole = parts.next().is_some_and(|whole| is_digits(whole) && !matches!(whole, [b'0', _, ..]));
    is_whole && parts.all(is_digits) || value == b"true" || value == b"false"
}
