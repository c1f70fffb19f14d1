//! Paths and figures as messages show them.

use std::fmt::{self, Display};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::escape::Escaped;

/// `path`, with nothing in it that acts on a terminal.
pub fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}

/// `1,234,567`.
pub fn number(value: u64) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", number(value / 1000), value % 1000),
    }
}

/// `1 record`, `1,024 records`.
pub struct Count(pub u64, pub &'static str);

impl Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", number(self.0), self.1, if self.0 == 1 { "" } else { "s" })
    }
}
