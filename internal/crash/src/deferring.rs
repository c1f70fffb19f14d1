//! Records that leave their formatting to the reader, and read as the plain ones do.

use std::io::Write;

use shmq_core::internal::{Dialect, Filled, copy};
use shmq_core::{AppendError, Draft, Level, SharedProducer, WhenFull};

use crate::journal::{LABEL, SHORT};

/// A record of the script as libshmq stores it: a writer, a number and a filler.
#[derive(Clone, Copy)]
pub struct Deferred<'a> {
    words: [u64; 4],
    filler: &'a [u8],
}

impl<'a> Deferred<'a> {
    /// It does not allocate.
    pub fn new(writer: u32, number: u64, record: &'a [u8]) -> Self {
        let filler = record.splitn(3, |&byte| byte == b' ').last().unwrap();
        let len = filler.len() as u64;
        Self { words: [writer.into(), (number as f64).to_bits(), len, len], filler }
    }
}

impl Draft for Deferred<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(b"%u %.0f %.*s\0");
        put(self.words.map(u64::to_ne_bytes).as_flattened());
        put(self.filler);
    }

    fn dialect(&self) -> Dialect {
        Dialect::Printf
    }
}

/// Appends a short record of the journal as `SHMQ_LOG` and `shmq.hpp` do: in place if it can, and else from the stack.
/// Its label is stored as characters, and the rest as a string.
pub fn append_in_place(producer: &SharedProducer, record: &[u8]) -> Result<(), AppendError> {
    const FORMAT: &[u8] = b"%c%c%c%c%c%c%c%c%s\0";
    let mut message = [0; FORMAT.len() + 8 * (LABEL + 1) + SHORT - LABEL];
    let words: [u64; LABEL + 1] =
        std::array::from_fn(|at| if at < LABEL { record[at].into() } else { (SHORT - LABEL) as u64 });
    let mut rest = &mut message[..];
    for piece in [FORMAT, words.map(u64::to_ne_bytes).as_flattened(), &record[LABEL..]] {
        rest.write_all(piece).unwrap();
    }
    let (level, dialect) = (Level::Info, Dialect::Printf);
    // SAFETY: nothing is written unless there is room for it.
    let is_done = unsafe {
        producer.try_fill(|start, room| {
            (message.len() <= room).then(|| {
                copy(&message, start);
                Filled { len: message.len(), longest_text: message.len(), level, dialect }
            })
        })
    };
    if is_done { Ok(()) } else { producer.append_stored(level, dialect, &message, WhenFull::Drop) }
}
