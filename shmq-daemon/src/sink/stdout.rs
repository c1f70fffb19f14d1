//! The stdout sink.

use nix::sys::socket::{UnixAddr, getpeername};
use shmq_program::format::Format;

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

    /// A service's stdout is one of journald's sockets.
    fn destination(&self) -> Option<Address> {
        Some(Address::Unix(getpeername::<UnixAddr>(libc::STDOUT_FILENO).ok()?.path()?.into()))
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        let output = descriptor::output(libc::STDOUT_FILENO).map_err(|error| error.to_string())?;
        Ok(Box::new(Stream::new(queue, self.format, output)))
    }
}
