//! The file sink.

use shmq_program::format::{Format, Formatter};

use super::stream::Stream;
use super::{Settings, Sink};
use crate::typed;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileSettings {
    #[serde(default, deserialize_with = "typed::format")]
    pub format: Format,
    pub path: std::path::PathBuf,
}

impl Settings for FileSettings {
    fn name(&self) -> String {
        format!("file {}", self.path.display())
    }

    fn open(&self, _queue: &str) -> Result<Box<dyn Sink>, String> {
        Ok(Box::new(Stream(
            Box::new(
                std::fs::File::options()
                    .append(true)
                    .create(true)
                    .open(&self.path)
                    .map_err(|error| error.to_string())?,
            ),
            Formatter::new(self.format),
        )))
    }
}
