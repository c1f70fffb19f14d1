//! Lines into an open file.

use std::io::Write;

use shmq_program::format::Formatter;

use super::{Failure, Receipt, Selection, Sink};

pub struct Stream(pub Box<dyn Write + Send>, pub Formatter);

impl Sink for Stream {
    fn send(&mut self, entries: Selection<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let mut lines = Vec::new();
        let count = entries.map(|entry| self.1.write(&entry, &mut lines)).count();
        self.0.write_all(&lines)?;
        receipt.accept(count);
        Ok(())
    }
}
