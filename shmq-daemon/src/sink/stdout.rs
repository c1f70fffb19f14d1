//! The stdout sink.

use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock, Mutex};

use shmq_program::format::Format;

use super::stream::{Output, Stream};
use super::{Settings, Sink};
use crate::values;

/// One for all queues, so that their lines never mix.
static STDOUT: LazyLock<Result<Arc<Mutex<Output>>, String>> = LazyLock::new(|| {
    let descriptor = std::io::stdout().as_fd().try_clone_to_owned().map_err(|error| error.to_string())?;
    Ok(Output::new(descriptor.into()))
});

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StdoutSettings {
    #[serde(default, deserialize_with = "values::format")]
    pub format: Format,
}

impl Settings for StdoutSettings {
    fn name(&self) -> String {
        "stdout".into()
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        Ok(Box::new(Stream::new(queue, self.format, STDOUT.clone()?)))
    }
}
