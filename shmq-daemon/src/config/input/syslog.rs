//! The keys of a syslog input.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use shmq_text::reading::Syntax;
use shmq_text::value;

use crate::config::document::{Fault, Table};
use crate::sink::syslog::Address;
use crate::{sink, values};

/// A message has no container runtime's wrapping, so only these of `--parse`'s values apply.
const SYNTAXES: [(&str, Syntax); 4] =
    [("auto", Syntax::Auto), ("json", Syntax::Json), ("logfmt", Syntax::Logfmt), ("syslog", Syntax::Syslog)];

#[derive(Clone, Debug)]
pub struct SyslogInput {
    pub address: InputAddress,
    pub access: SocketAccess,
    /// How the text of each message is read.
    pub parse: Option<Syntax>,
}

/// Who may send to a Unix socket.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SocketAccess {
    mode: Option<u32>,
    pub group: Option<u32>,
}

impl SocketAccess {
    /// By default anybody may send who can reach the folder, as to /dev/log. A group would mean nothing then.
    pub fn mode(self) -> u32 {
        self.mode.unwrap_or(if self.group.is_some() { 0o660 } else { 0o666 })
    }
}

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
}

impl SyslogInput {
    /// One with nothing but its address.
    pub fn at(address: InputAddress) -> Self {
        Self { address, access: SocketAccess::default(), parse: None }
    }

    /// The value of `--listen`.
    pub fn from_argument(text: &str) -> Result<Self, String> {
        text.parse::<InputAddress>()?.within(&std::env::current_dir().unwrap_or_default()).map(Self::at)
    }

    pub(super) fn read(mut table: Table<'_>, folder: &Path) -> Result<Self, Fault> {
        let (span, mode_span, group_span) = (table.span.clone(), table.span_of("mode"), table.span_of("group"));
        let locate = |text: &str| text.parse::<InputAddress>()?.within(folder);
        let address = table.take("address", |input| values::with(input, "an address such as \"/dev/log\"", locate))?;
        let access =
            SocketAccess { mode: table.take("mode", values::mode)?, group: table.take("group", values::group)? };
        let choose = |text: &str| value::one_of(text, "a syntax of messages", &SYNTAXES);
        let parse = table.take("parse", |input| values::with(input, "a syntax such as \"json\"", choose))?;
        table.finish()?;
        let Some(address) = address else {
            return Err(Fault::new(span, "the input has no `address`; expected a socket's path or udp://IP:PORT"));
        };
        if matches!(address, InputAddress::Udp(_)) && access != SocketAccess::default() {
            let cause = "a UDP socket has no mode or group; remove the key, or listen at a Unix socket's path";
            return Err(Fault::new(if access.mode.is_some() { mode_span } else { group_span }, cause));
        }
        if access.mode() & 0o200 == 0 {
            let cause = "shmqd could not replace such a socket after a kill; let the owner write, as in \"0660\"";
            return Err(Fault::new(mode_span, cause));
        }
        Ok(Self { address, access, parse })
    }
}
