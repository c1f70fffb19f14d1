//! The `[[queue.NAME.input]]` tables.

mod syslog;

use shmq_text::value;

use super::document::{Fault, Table};
use crate::values;
pub use syslog::{InputAddress, SocketAccess, SyslogInput};

/// One queue's inputs.
#[derive(Debug, Default)]
pub struct Inputs {
    pub syslog: Vec<SyslogInput>,
}

impl Inputs {
    pub(super) fn read(tables: Vec<Table<'_>>) -> Result<Self, Fault> {
        let mut inputs = Self::default();
        for mut table in tables {
            let folder = table.folder();
            let choose = |text: &str| value::one_of(text, "a type of input", &[("syslog", ())]);
            match table.take("type", |input| values::with(input, "a type of input", choose))? {
                Some(()) => inputs.syslog.push(SyslogInput::read(table, folder)?),
                None => return Err(Fault::new(table.span, "the input has no `type`; expected syslog")),
            }
        }
        Ok(inputs)
    }
}
