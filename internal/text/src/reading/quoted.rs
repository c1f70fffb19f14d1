//! The backslash escapes of JSON's strings, and those of Go's, which logfmt uses.

/// Appends what `quoted`, without its quotes, stands for. An escape that stands for no character,
/// such as half a surrogate pair, is appended as it is written.
pub fn unescape(mut quoted: &[u8], text: &mut Vec<u8>) {
    while let Some(at) = memchr::memchr(b'\\', quoted) {
        text.extend_from_slice(&quoted[..at]);
        quoted = &quoted[at + 1..];
        match push_escape(quoted, text) {
            Some(len) => quoted = &quoted[len..],
            None => text.push(b'\\'),
        }
    }
    text.extend_from_slice(quoted);
}

/// Appends the meaning of what follows a backslash, and tells how long that was.
fn push_escape(escape: &[u8], text: &mut Vec<u8>) -> Option<usize> {
    let (code, len) = match *escape.first()? {
        byte @ (b'"' | b'\\' | b'/') => (byte.into(), 1),
        b'a' => (0x07, 1),
        b'b' => (0x08, 1),
        b't' => (0x09, 1),
        b'n' => (0x0A, 1),
        b'v' => (0x0B, 1),
        b'f' => (0x0C, 1),
        b'r' => (0x0D, 1),
        b'x' => {
            text.push(hexadecimal(escape.get(1..3)?)? as u8);
            return Some(3);
        }
        b'u' => match hexadecimal(escape.get(1..5)?)? {
            high @ 0xD800..0xDC00 => {
                let low = hexadecimal(escape.get(5..11)?.strip_prefix(b"\\u")?)?;
                let low = low.checked_sub(0xDC00).filter(|&low| low < 0x400)?;
                (0x10000 + ((high - 0xD800) << 10) + low, 11)
            }
            code => (code, 5),
        },
        b'U' => (hexadecimal(escape.get(1..9)?)?, 9),
        _ => return None,
    };
    text.extend_from_slice(char::from_u32(code)?.encode_utf8(&mut [0; 4]).as_bytes());
    Some(len)
}

fn hexadecimal(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |value, &digit| Some(value << 4 | char::from(digit).to_digit(16)?))
}
