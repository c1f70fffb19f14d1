//! The `[[queue.NAME.input]]` tables.

mod file;
mod syslog;

use shmq_text::value;

use super::document::{Fault, Table};
use crate::values;
pub use file::FileInputConfig;
pub use syslog::{InputAddress, SocketAccess, SyslogInput};

#[derive(Clone, Copy)]
enum Type {
    Syslog,
    File,
}

/// One queue's inputs.
#[derive(Debug, Default)]
pub struct Inputs {
    pub syslog: Vec<SyslogInput>,
    pub files: Vec<FileInputConfig>,
}

impl Inputs {
    pub(super) fn read(tables: Vec<Table<'_>>) -> Result<Self, Fault> {
        let mut inputs = Self::default();
        for mut table in tables {
            let folder = table.folder();
            let choose =
                |text: &str| value::one_of(text, "a type of input", &[("syslog", Type::Syslog), ("file", Type::File)]);
            match table.take("type", |input| values::with(input, "a type of input", choose))? {
                Some(Type::Syslog) => inputs.syslog.push(SyslogInput::read(table, folder)?),
                Some(Type::File) => inputs.files.push(FileInputConfig::read(table, folder)?),
                None => return Err(Fault::new(table.span, "the input has no `type`; expected syslog or file")),
            }
        }
        Ok(inputs)
    }
}
