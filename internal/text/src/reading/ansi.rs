//! Removing a terminal's escape sequences, as ECMA-48 shapes them. Every other byte stays, UTF-8 or not.

const ESCAPE: u8 = 0x1B;
const BELL: u8 = 0x07;

/// Removes the whole sequences in `text[from..]`. One that is cut short stays, so that it takes no text with it.
pub fn strip(text: &mut Vec<u8>, from: usize) {
    let Some(first) = memchr::memchr(ESCAPE, &text[from..]) else { return };
    let mut read = from + first;
    let mut written = read;
    while read < text.len() {
        if let Some(len) = sequence_len(&text[read..]) {
            read += len;
            continue;
        }
        let len = memchr::memchr(ESCAPE, &text[read + 1..]).map_or(text.len() - read, |at| at + 1);
        text.copy_within(read..read + len, written);
        read += len;
        written += len;
    }
    text.truncate(written);
}

/// The length of the sequence that `text` begins with.
fn sequence_len(text: &[u8]) -> Option<usize> {
    match text {
        // Colours and cursor movements: parameters, then a final byte.
        [ESCAPE, b'[', rest @ ..] => {
            let end = rest.iter().position(|byte| !(0x20..0x40).contains(byte))?;
            (0x40..0x7F).contains(&rest[end]).then_some(end + 3)
        }
        // Titles, links and other strings, up to their terminator.
        [ESCAPE, b']' | b'P' | b'X' | b'^' | b'_', rest @ ..] => {
            let end = memchr::memchr2(BELL, ESCAPE, rest)?;
            match rest[end..] {
                [BELL, ..] => Some(end + 3),
                [ESCAPE, b'\\', ..] => Some(end + 4),
                _ => None,
            }
        }
        [ESCAPE, rest @ ..] => {
            let end = rest.iter().position(|byte| !(0x20..0x30).contains(byte))?;
            (0x30..0x7F).contains(&rest[end]).then_some(end + 2)
        }
        _ => None,
    }
}
