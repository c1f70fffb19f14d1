//! The stdout sink.

use shmq_text::format::Format;

use super::stream::Stream;
use super::syslog::Address;
use super::{Settings, Sink, descriptor};
use crate::values;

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

    fn is_inherited(&self) -> bool {
        true
    }

    fn destination(&self) -> Option<Address> {
        descriptor::peer_of(libc::STDOUT_FILENO).map(Address::Unix)
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        let output = descriptor::output(libc::STDOUT_FILENO).map_err(|error| error.to_string())?;
        Ok(Box::new(Stream::new(queue, self.format, output)))
    }
}
