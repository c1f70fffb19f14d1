//! An error in the configuration.

use std::ops::Range;

/// What is wrong, and at which bytes of the files.
pub struct Fault {
    pub span: Range<usize>,
    pub cause: String,
}

impl Fault {
    pub fn new(span: Range<usize>, cause: impl Into<String>) -> Self {
        Self { span, cause: cause.into() }
    }
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        let cause = error.message().replace("unknown field", "unknown key").replace("missing field", "missing key");
        Self::new(error.span().unwrap_or_default(), cause.replace(", there are no fields", ""))
    }
}
