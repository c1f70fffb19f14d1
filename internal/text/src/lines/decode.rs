//! Encodings. Text with a byte-order mark or a stated encoding becomes UTF-8; other bytes pass unchanged.

use std::io::{self, Read};

use encoding_rs::DecoderResult;

use crate::reading;

enum Encoding {
    Bytes,
    Stated(Box<encoding_rs::Decoder>),
    /// UTF-16 or UTF-32, by the bytes in a code unit.
    Wide {
        width: usize,
        is_big_endian: bool,
    },
}

/// UTF-32LE comes ahead of UTF-16LE, whose mark it begins with.
const MARKS: [(&[u8], Encoding); 5] = [
    (b"\xEF\xBB\xBF", Encoding::Bytes),
    (b"\xFF\xFE\0\0", Encoding::Wide { width: 4, is_big_endian: false }),
    (b"\0\0\xFE\xFF", Encoding::Wide { width: 4, is_big_endian: true }),
    (b"\xFF\xFE", Encoding::Wide { width: 2, is_big_endian: false }),
    (b"\xFE\xFF", Encoding::Wide { width: 2, is_big_endian: true }),
];

/// If a text that begins with `head` has a mark: its length, and the encoding unless that is UTF-8.
pub(super) fn marked_encoding(head: &[u8]) -> Option<(usize, Option<reading::Encoding>)> {
    let (mark, encoding) = MARKS.into_iter().find(|(mark, _)| head.starts_with(mark))?;
    let encoding = match encoding {
        Encoding::Wide { width: 4, is_big_endian } => Some(reading::Encoding::Utf32 { is_big_endian }),
        Encoding::Wide { is_big_endian: true, .. } => Some(reading::Encoding::Standard(encoding_rs::UTF_16BE)),
        Encoding::Wide { .. } => Some(reading::Encoding::Standard(encoding_rs::UTF_16LE)),
        _ => None,
    };
    Some((mark.len(), encoding))
}

impl From<reading::Encoding> for Encoding {
    fn from(stated: reading::Encoding) -> Self {
        match stated {
            reading::Encoding::Utf32 { is_big_endian } => Self::Wide { width: 4, is_big_endian },
            reading::Encoding::Standard(stated) => Self::Stated(stated.new_decoder_without_bom_handling().into()),
        }
    }
}

/// A byte may become three. All of them must fit one read of `Lines`, since callers then poll the source.
const CHUNK: usize = 32 << 10;

/// Reads a source without its byte-order mark. It never waits for more than one character.
pub struct Decoder<R> {
    source: R,
    /// `None` until the first bytes have told.
    encoding: Option<Encoding>,
    /// What the user has said. A byte-order mark overrules it.
    stated: Option<reading::Encoding>,
    undecoded: Vec<u8>,
    decoded: io::Cursor<Vec<u8>>,
    has_ended: bool,
    /// The bytes taken from the source.
    pub consumed: u64,
    /// The invalid sequences that became U+FFFD.
    pub replaced: u64,
}

impl Decoder<&[u8]> {
    /// `bytes`, which are from the middle of a text and so have no mark, as UTF-8.
    pub(super) fn decode_all(bytes: &[u8], encoding: reading::Encoding) -> Vec<u8> {
        match encoding.into() {
            Encoding::Bytes => bytes.into(),
            Encoding::Stated(mut decoder) => convert(&mut decoder, bytes, true, &mut 0),
            Encoding::Wide { width, is_big_endian } => {
                Self { undecoded: bytes.into(), has_ended: true, ..Self::new(&[], None) }
                    .decode_wide(width, is_big_endian)
            }
        }
    }
}

impl<R: Read> Decoder<R> {
    /// Reads from `source`, which is in the `stated` encoding unless it has a mark.
    pub fn new(source: R, stated: Option<reading::Encoding>) -> Self {
        Self {
            source,
            encoding: None,
            stated,
            undecoded: Vec::new(),
            decoded: io::Cursor::default(),
            has_ended: false,
            consumed: 0,
            replaced: 0,
        }
    }

    fn read_source(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        self.consumed += len as u64;
        self.has_ended = len == 0;
        Ok(len)
    }

    fn detect(&mut self) {
        for (mark, encoding) in MARKS {
            if self.undecoded.starts_with(mark) {
                self.undecoded.drain(..mark.len());
                self.encoding = Some(encoding);
                return;
            }
            if mark.starts_with(&self.undecoded) && !self.has_ended {
                return;
            }
        }
        self.encoding = Some(self.stated.map_or(Encoding::Bytes, Encoding::from));
    }

    /// Decodes every whole character, and at the end of the source all that is left.
    fn decode_wide(&mut self, width: usize, is_big_endian: bool) -> Vec<u8> {
        let value = |unit: &[u8]| {
            let push = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
            if is_big_endian { unit.iter().fold(0, push) } else { unit.iter().rfold(0, push) }
        };
        let mut units: Vec<u32> = self.undecoded.chunks_exact(width).map(value).collect();
        if !self.has_ended {
            units.pop_if(|unit| (0xD800..0xDC00).contains(unit));
        }
        self.undecoded.drain(..units.len() * width);
        let mut characters: Vec<Option<char>> = match width {
            2 => char::decode_utf16(units.into_iter().map(|unit| unit as u16)).map(Result::ok).collect(),
            _ => units.into_iter().map(char::from_u32).collect(),
        };
        if self.has_ended && !self.undecoded.is_empty() {
            characters.push(None);
        }
        self.replaced += characters.iter().filter(|character| character.is_none()).count() as u64;
        characters.iter().map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)).collect::<String>().into()
    }
}

/// Decodes all of `bytes`. `decoder` keeps a character that is cut short, unless this is the end.
fn convert(decoder: &mut encoding_rs::Decoder, mut bytes: &[u8], is_end: bool, replaced: &mut u64) -> Vec<u8> {
    let mut text = Vec::with_capacity(bytes.len());
    let mut piece = [0; 4096];
    loop {
        let (outcome, read, written) = decoder.decode_to_utf8_without_replacement(bytes, &mut piece, is_end);
        bytes = &bytes[read..];
        text.extend_from_slice(&piece[..written]);
        match outcome {
            DecoderResult::InputEmpty => return text,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => {
                text.extend_from_slice("\u{FFFD}".as_bytes());
                *replaced += 1;
            }
        }
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.decoded.read(buffer)?;
            if len != 0 || self.has_ended {
                return Ok(len);
            }
            if let Some(Encoding::Bytes) = self.encoding {
                return self.read_source(buffer);
            }
            let room = buffer.len().min(CHUNK);
            let len = self.read_source(&mut buffer[..room])?;
            self.undecoded.extend_from_slice(&buffer[..len]);
            if self.encoding.is_none() {
                self.detect();
            }
            self.decoded = io::Cursor::new(match self.encoding {
                Some(Encoding::Stated(ref mut decoder)) => {
                    convert(decoder, &std::mem::take(&mut self.undecoded), self.has_ended, &mut self.replaced)
                }
                None => Vec::new(),
                Some(Encoding::Bytes) => std::mem::take(&mut self.undecoded),
                Some(Encoding::Wide { width, is_big_endian }) => self.decode_wide(width, is_big_endian),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Decodes with reads of `step` bytes.
    fn decode(bytes: &[u8], step: usize) -> (Vec<u8>, u64) {
        decode_from(None, bytes, step)
    }

    fn decode_from(name: Option<&str>, bytes: &[u8], step: usize) -> (Vec<u8>, u64) {
        let stated = name.map(|name| reading::Encoding::named(name).unwrap());
        let mut decoder = Decoder::new(bytes, stated);
        let mut buffer = vec![0; step];
        let mut text = Vec::new();
        while let len @ 1.. = decoder.read(&mut buffer).unwrap() {
            text.extend_from_slice(&buffer[..len]);
        }
        (text, decoder.replaced)
    }

    #[test]
    fn marked_text_is_the_same_wherever_reads_end() {
        let marked = "\u{FEFF}é\r\n\u{1F980}\u{0A0D}z";
        let files: [Vec<u8>; 5] = [
            marked.into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            marked.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        for (file, step) in files.iter().flat_map(|file| (1..12).map(move |step| (file, step))) {
            assert_eq!(decode(file, step), (marked[3..].into(), 0), "{file:?} by {step}");
        }
    }

    #[test]
    fn a_stated_encoding_is_decoded_wherever_reads_end_and_a_mark_overrules_it() {
        let cases: [(&str, &[u8], &str, u64); 7] = [
            ("Latin-1", b"\xFF caf\xE9 \x80", "ÿ café €", 0),
            ("cp932", b"\x93\xFA\x96\x7B\n\x93", "日本\n\u{FFFD}", 1),
            ("utf_16_be", b"\0a\xD8\x3E\xDD\x80", "a\u{1F980}", 0),
            ("UTF-32", b"a\0\0\0", "a", 0),
            ("utf8", b"a\xFFb", "a\u{FFFD}b", 1),
            ("latin1", b"\xEF\xBB\xBF\xC3\xA9", "é", 0),
            ("latin1", b"\xEF", "ï", 0),
        ];
        for (name, bytes, text, replaced) in cases {
            for step in 1..8 {
                assert_eq!(decode_from(Some(name), bytes, step), (text.into(), replaced), "{name} by {step}");
            }
        }
    }

    #[test]
    fn the_beginning_of_a_mark_is_kept() {
        for bytes in [&b""[..], b"\xEF", b"\xEF\xBB", b"\xFF", b"\0\0\xFE", b"\0\0x", b"\xFEx"] {
            assert_eq!(decode(bytes, 1), (bytes.into(), 0));
        }
    }

    #[test]
    fn broken_utf16_is_replaced_and_counted() {
        assert_eq!(decode(b"\xFF\xFEa\0\0\xD8b\0c", 3), ("a\u{FFFD}b\u{FFFD}".into(), 2));
    }
}
