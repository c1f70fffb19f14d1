//! `parse`: reading the text of each message as `shmq send --parse` reads a line.

use shmq_core::{Draft, Level};
use shmq_text::reading::{Reader, Reading, Syntax};

use super::record::SyslogRecord;

/// The lanes find the records that are too large for their queue.
const NO_LIMIT: usize = usize::MAX;

pub(super) struct Parsing {
    pub(super) syntax: Syntax,
    /// A reader has one level for the lines that name none, and here that is each message's priority.
    /// So there is one for each level, in syslog's order.
    readers: Vec<Reader>,
}

impl Parsing {
    pub(super) fn new(syntax: Syntax) -> Self {
        let reading = Reading { parse: Some(syntax), ..Reading::default() };
        let readers = (0..8).filter_map(Level::from_syslog).map(|level| Reader::new(&reading, NO_LIMIT, level));
        Self { syntax, readers: readers.collect() }
    }

    /// Gives each of `records` what its first line says.
    pub(super) fn read<'a>(&'a mut self, records: &mut [SyslogRecord<'a>]) {
        self.readers.iter_mut().for_each(Reader::clear);
        for record in &*records {
            self.readers[record.level() as usize].push(record.first_line(), None);
        }
        let readers = &self.readers;
        let mut parsed: [_; 8] = std::array::from_fn(|level| readers[level].records().iter());
        for record in records {
            if let Some(line) = parsed[record.level() as usize].next() {
                record.set_parsed(line);
            }
        }
    }
}
