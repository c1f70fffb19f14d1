//! Making any bytes safe for a line of text or a JSON string.

use std::fmt;
use std::io::Write;

use wide::i8x16;

/// Whether every byte is printable ASCII, and none is among `others`.
#[inline(always)]
fn is_clean<const N: usize>(bytes: &[u8], others: [u8; N]) -> bool {
    let Some(&last) = bytes.last_chunk::<16>() else {
        return bytes.iter().all(|byte| (b' '..=b'~').contains(byte) && !others.contains(byte));
    };
    let special = |chunk: [u8; 16]| {
        let chunk = i8x16::new(chunk.map(u8::cast_signed));
        // Adding 1 takes DEL and everything above it below zero, or to 0.
        let unprintable = i8x16::splat(0x21).simd_gt(chunk + i8x16::splat(1));
        others.iter().fold(unprintable, |found, other| found | chunk.simd_eq(i8x16::splat(other.cast_signed())))
    };
    bytes.as_chunks().0.iter().fold(special(last), |found, &chunk| found | special(chunk)).none()
}

/// Characters that act on a terminal, end a line, or reverse the text after them.
pub(crate) fn is_active(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Text,
    Quoted,
    Json,
}

/// Tells whether `bytes` were valid UTF-8.
fn escape(bytes: &[u8], style: Style, out: &mut Vec<u8>) -> bool {
    let mut is_valid = true;
    for chunk in bytes.utf8_chunks() {
        let mut rest = chunk.valid();
        let is_special = |&(_, c): &(usize, char)| is_active(c) || style != Style::Text && matches!(c, '"' | '\\');
        while let Some((at, character)) = rest.char_indices().find(is_special) {
            out.extend_from_slice(&rest.as_bytes()[..at]);
            rest = &rest[at + character.len_utf8()..];
            let _ = match (character, u32::from(character)) {
                ('\n' | '\r' | '\t' | '"' | '\\', _) => write!(out, "{}", character.escape_default()),
                (_, code @ ..0x80) if style != Style::Json => write!(out, "\\x{code:02x}"),
                (_, code) => write!(out, "\\u{code:04x}"),
            };
        }
        out.extend_from_slice(rest.as_bytes());
        is_valid &= chunk.invalid().is_empty();
        if style != Style::Json {
            let _ = write!(out, "{}", chunk.invalid().escape_ascii());
        } else if !chunk.invalid().is_empty() {
            out.extend_from_slice("\u{fffd}".as_bytes());
        }
    }
    is_valid
}

/// Appends `bytes` as valid UTF-8 on one line: control characters and bytes that are not UTF-8
/// become `\n`, `\r`, `\t`, `\xNN` or `\uNNNN`. Backslashes stay as they are.
#[inline]
pub fn text(bytes: &[u8], out: &mut Vec<u8>) {
    if is_clean(bytes, []) {
        out.extend_from_slice(bytes);
    } else {
        escape(bytes, Style::Text, out);
    }
}

/// Appends a field's key or value: as it is if it is one plain word, or else in double quotes,
/// escaped as by [`text`], with quotes and backslashes escaped too.
pub fn word(bytes: &[u8], out: &mut Vec<u8>) {
    if !bytes.is_empty() && is_clean(bytes, *b" \"=\\") {
        out.extend_from_slice(bytes);
    } else {
        out.push(b'"');
        escape(bytes, Style::Quoted, out);
        out.push(b'"');
    }
}

/// Appends a JSON string with its quotes, and tells whether it is exact. Bytes that are not UTF-8
/// become U+FFFD. It holds nothing that acts on a terminal.
#[inline]
pub fn json(bytes: &[u8], out: &mut Vec<u8>) -> bool {
    out.push(b'"');
    let is_exact = if is_clean(bytes, *b"\"\\") {
        out.extend_from_slice(bytes);
        true
    } else {
        escape(bytes, Style::Json, out)
    };
    out.push(b'"');
    is_exact
}

/// Displays bytes as [`text`] escapes them.
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut escaped = Vec::new();
        text(self.0, &mut escaped);
        f.pad(&String::from_utf8_lossy(&escaped))
    }
}
