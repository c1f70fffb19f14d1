//! The syslog sink. No transport of syslog acknowledges, so an entry is settled once it is sent.

mod address;
mod encode;
mod session;
mod tcp;
mod udp;

use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use serde::Deserializer;
use shmq_text::value;

use super::event::FACILITIES;
use super::{Failure, Receipt, Settings, Sink, datagram, tls};
use crate::transform::Events;
use crate::values;
pub use address::Address;
use encode::{Encoder, Style};
use tcp::{Framing, Tcp};
pub use udp::connect_udp;

/// What RFC 5424 has every receiver take. Any header leaves room in it.
const LEAST_SIZE: u64 = 480;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SyslogSettings {
    #[serde(deserialize_with = "address")]
    address: Address,
    #[serde(deserialize_with = "facility")]
    facility: Option<u8>,
    #[serde(deserialize_with = "values::size")]
    max_size: u64,
    #[serde(deserialize_with = "framing")]
    framing: Option<Framing>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
}

impl Default for SyslogSettings {
    fn default() -> Self {
        Self {
            address: Address::Unix("/dev/log".into()),
            facility: None,
            // rsyslog takes 8,096 bytes unless it is told otherwise.
            max_size: 8000,
            framing: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
        }
    }
}

fn address<'de, D: Deserializer<'de>>(input: D) -> Result<Address, D::Error> {
    values::with(input, "an address such as \"tcp://HOST:514\"", str::parse::<Address>)
}

fn facility<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    values::with(input, "a facility such as \"local0\"", |text| value::one_of(text, "a facility", FACILITIES))
}

fn framing<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Framing>, D::Error> {
    let choices = [("octets", Framing::Octets), ("newline", Framing::Newline)];
    values::with(input, "\"octets\" or \"newline\"", |text| value::one_of(text, "a framing", &choices))
}

impl SyslogSettings {
    fn tls_files(&self) -> tls::Files<'_> {
        tls::Files {
            ca_file: self.ca_file.as_deref(),
            cert_file: self.cert_file.as_deref(),
            key_file: self.key_file.as_deref(),
        }
    }

    /// Reads the certificates, if the address has TLS.
    fn tls_client(&self) -> Result<Option<session::Client>, String> {
        match &self.address {
            Address::Tls(server) => {
                let host = server.rsplit_once(':').map_or(&**server, |(host, _)| host);
                Ok(Some(session::Client { config: self.tls_files().load()?, server_name: tls::server_name(host)? }))
            }
            _ if self.tls_files().is_any_given() => {
                Err("certificates are given, but `address` has no TLS; begin it with tls://".into())
            }
            _ => Ok(None),
        }
    }
}

impl Settings for SyslogSettings {
    fn name(&self) -> String {
        format!("syslog {}", self.address)
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        let most = match &mut self.address {
            Address::Unix(path) => datagram::resolve(path, folder).map(|()| 128 << 10)?,
            Address::Udp(_) => 65_507,
            Address::Tcp(_) | Address::Tls(_) => 16 << 20,
        };
        if !(LEAST_SIZE..=most).contains(&self.max_size) {
            return Err(format!("`max_size` is out of range; expected {LEAST_SIZE} to {most} bytes for this address"));
        }
        if self.framing.is_some() && matches!(self.address, Address::Unix(_) | Address::Udp(_)) {
            return Err("`framing` is for tcp:// and tls://, and this address takes datagrams; remove it".into());
        }
        tls::resolve([&mut self.ca_file, &mut self.cert_file, &mut self.key_file], folder);
        self.tls_client().map(drop)
    }

    fn destination(&self) -> Option<Address> {
        Some(self.address.clone())
    }

    fn open(&self, _queue: &str) -> Result<Box<dyn Sink>, String> {
        let encoder = |style| Encoder::new(style, self.facility, self.max_size as usize);
        Ok(match self.address.clone() {
            Address::Unix(path) => Box::new(Unix { socket: datagram::socket()?, path, encoder: encoder(Style::Local) }),
            Address::Udp(server) => Box::new(udp::Udp::new(server, encoder(Style::Rfc5424))),
            Address::Tcp(server) | Address::Tls(server) => {
                let framing = self.framing.unwrap_or(Framing::Octets);
                Box::new(Tcp::new(server, self.tls_client()?, framing, encoder(Style::Rfc5424)))
            }
        })
    }
}

struct Unix {
    socket: UnixDatagram,
    path: PathBuf,
    encoder: Encoder,
}

impl Sink for Unix {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        datagram::send_each(entries, receipt, |event| {
            self.socket.send_to(self.encoder.encode(event), &self.path).map(drop)
        })
    }
}
