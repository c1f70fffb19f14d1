//! Where a syslog receiver is.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

/// The network variants hold `HOST:PORT`.
#[derive(Clone, Debug)]
pub enum Address {
    Unix(PathBuf),
    Udp(String),
    Tcp(String),
    Tls(String),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let address = match text.split_once("://") {
            None => text.contains('/').then(|| Self::Unix(text.strip_prefix("unix:").unwrap_or(text).into())),
            Some((scheme, rest)) => match scheme.to_ascii_lowercase().as_str() {
                "unix" if !rest.is_empty() => Some(Self::Unix(rest.into())),
                "udp" => host_and_port(rest, "514").map(Self::Udp),
                "tcp" => host_and_port(rest, "514").map(Self::Tcp),
                "tls" => host_and_port(rest, "6514").map(Self::Tls),
                _ => None,
            },
        };
        let expected = "a socket's path such as /dev/log, udp://HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT";
        address.ok_or_else(|| format!("{text:?} is not an address; expected {expected}"))
    }
}

fn host_and_port(text: &str, default_port: &str) -> Option<String> {
    let text = text.trim_end_matches('/');
    let (host, port) = text.rsplit_once(':').filter(|_| !text.ends_with(']')).unwrap_or((text, default_port));
    let is_host = match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
    };
    port.parse::<u16>().ok().filter(|&port| is_host && port != 0).map(|port| format!("{host}:{port}"))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Udp(server) => write!(f, "udp://{server}"),
            Self::Tcp(server) => write!(f, "tcp://{server}"),
            Self::Tls(server) => write!(f, "tls://{server}"),
        }
    }
}
