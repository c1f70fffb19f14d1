//! The keys of a syslog input.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::config::document::{Fault, Table};
use crate::sink::syslog::Address;
use crate::{sink, values};

/// Where a syslog input listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum InputAddress {
    Unix(PathBuf),
    Udp(SocketAddr),
}

impl FromStr for InputAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = "expected a socket's path with a '/' in it, such as /dev/log, or udp://IP:PORT";
        match text.parse() {
            Ok(Address::Unix(path)) => {
                values::check_path(&path).map_err(|_| format!("{text:?} is no full path of a socket"))?;
                Ok(Self::Unix(path))
            }
            Ok(Address::Udp(server)) => {
                let server = server.to_ascii_lowercase();
                let address = match server.strip_prefix("localhost:") {
                    Some(port) => format!("{}:{port}", Ipv4Addr::LOCALHOST).parse(),
                    None => server.parse(),
                };
                address.map(Self::Udp).map_err(|_| format!("{text:?} has no IP address; {expected}"))
            }
            Ok(Address::Tcp(_) | Address::Tls(_)) => Err(format!("an input takes datagrams, not {text:?}; {expected}")),
            Err(_) => Err(format!("{text:?} is not an address; {expected}")),
        }
    }
}

impl fmt::Display for InputAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Udp(address) => write!(f, "udp://{address}"),
        }
    }
}

impl InputAddress {
    /// Takes a relative path as from `folder`.
    fn within(mut self, folder: &Path) -> Result<Self, String> {
        if let Self::Unix(path) = &mut self {
            *path = folder.join(&path).components().collect();
            sink::resolve_socket(path, folder)?;
        }
        Ok(self)
    }

    /// The value of `--listen`.
    pub fn from_argument(text: &str) -> Result<Self, String> {
        text.parse::<Self>()?.within(&std::env::current_dir().unwrap_or_default())
    }

    pub(super) fn read(mut table: Table<'_>, folder: &Path) -> Result<Self, Fault> {
        let span = table.span.clone();
        let parse = |text: &str| text.parse::<Self>()?.within(folder);
        let address = table.take("address", |input| values::with(input, "an address such as \"/dev/log\"", parse))?;
        table.finish()?;
        address.ok_or_else(|| Fault::new(span, "the input has no `address`; expected a socket's path or udp://IP:PORT"))
    }
}
