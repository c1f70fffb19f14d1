//! What holds for a `Tail` on any bytes. The fuzzer runs this too.

use shmq_core::{Draft, Level};
use shmq_text::lines::{Offsets, Tail};
use shmq_text::reading::{Encoding, Labels, Reader, Reading, Syntax};

const LIMIT: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Owned {
    pub message: Vec<u8>,
    pub fields: Vec<(Vec<u8>, Vec<u8>)>,
}

/// The records of `file` from `offsets` on, read `step` bytes at a time, each with the offsets after it.
pub fn read(reading: &Reading, file: &[u8], offsets: Offsets, step: u64) -> Vec<(Owned, Offsets)> {
    let labels = Labels(vec![(b"k".into(), vec![b'v'; 100])]);
    let reader = Reader::with_labels(reading, &labels, LIMIT, Level::Info);
    let mut tail = Tail::new(reader, reading, LIMIT, &file[..file.len().min(4)], offsets);
    let mut all = Vec::new();
    loop {
        let rest = file.get(tail.position() as usize..).unwrap_or_default();
        let has_ended = tail.read(rest, step).unwrap() == 0;
        if has_ended {
            tail.finish();
        }
        for (record, offsets) in tail.records() {
            let mut owned = Owned { message: Vec::new(), fields: Vec::new() };
            record.message(|piece| owned.message.extend_from_slice(piece));
            record.fields(|key, value| owned.fields.push((key.into(), value.into())));
            let stored: usize = owned.fields.iter().map(|(key, value)| key.len() + value.len() + 9).sum();
            assert!(owned.message.len() + stored + 8 <= record.size() && record.size() <= LIMIT, "{owned:?}");
            assert_eq!(owned.fields.remove(0), labels.0[0]);
            all.push((owned, offsets));
        }
        if has_ended {
            assert_eq!(tail.reached(), Offsets::at(tail.position()));
            return all;
        }
    }
}

/// Reads `file` in every way. Wherever reads end, and whichever record another reader goes on after, the text is the same.
pub fn check(file: &[u8]) {
    let ways = [None, Some(Syntax::Cri), Some(Syntax::Docker)].map(|parse| Reading { parse, ..Reading::default() });
    let encoded = ["utf-16le", "shift_jis"].map(|name| Reading { encoding: Encoding::named(name).ok(), ..ways[0] });
    let joining = [ways[0], ways[1]].map(|way| Reading { multiline: true, ..way });
    for reading in ways.iter().chain(&encoded).chain(&joining) {
        let whole = read(reading, file, Offsets::default(), u64::MAX);
        // The lines of a trace that was cut into parts may be joined in another way, and blank ones then show.
        let text_of = |records: &[(Owned, Offsets)]| -> Vec<Vec<u8>> {
            let messages = records.iter().map(|(record, _)| record.message.clone());
            if !reading.multiline {
                return messages.collect();
            }
            let mut bytes: Vec<_> = messages.flatten().filter(|byte| !byte.is_ascii_whitespace()).collect();
            bytes.sort_unstable();
            vec![bytes]
        };
        let is_comparable = |records: &[(Owned, Offsets)]| {
            let has_parts = records.iter().any(|(record, _)| record.fields.iter().any(|(key, _)| key == b"part"));
            !(reading.multiline && reading.parse.is_some() && has_parts)
        };
        assert_eq!(text_of(&read(reading, file, Offsets::default(), 7)), text_of(&whole), "{reading:?}");
        for (index, (_, offsets)) in whole.iter().enumerate().step_by(whole.len() / 16 + 1) {
            let rest = read(reading, file, *offsets, 300);
            if is_comparable(&whole) {
                assert_eq!(text_of(&rest), text_of(&whole[index + 1..]), "{reading:?} after {index}, at {offsets:?}");
            }
        }
    }
}
