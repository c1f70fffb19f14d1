//! The stdout sink.

use shmq_program::format::{Format, Formatter};

use super::stream::Stream;
use super::{Settings, Sink};
use crate::typed;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StdoutSettings {
    #[serde(default, deserialize_with = "typed::format")]
    pub format: Format,
}

impl Settings for StdoutSettings {
    fn name(&self) -> String {
        "stdout".into()
    }

    fn open(&self, _queue: &str) -> Result<Box<dyn Sink>, String> {
        Ok(Box::new(Stream(Box::new(std::io::stdout()), Formatter::new(self.format))))
    }
}
