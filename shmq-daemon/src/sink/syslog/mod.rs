//! The syslog sink. No transport of syslog acknowledges, so an entry is settled once it is sent.

mod address;
mod encode;
mod tcp;
mod udp;

use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use serde::Deserializer;
use shmq_program::value;

use super::event::FACILITIES;
use super::{Failure, Receipt, Selection, Settings, Sink, datagram};
use crate::values;
use address::Address;
use encode::{Encoder, Style};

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
}

impl Default for SyslogSettings {
    fn default() -> Self {
        // rsyslog takes 8,096 bytes unless it is told otherwise.
        Self { address: Address::Unix("/dev/log".into()), facility: None, max_size: 8000 }
    }
}

fn address<'de, D: Deserializer<'de>>(input: D) -> Result<Address, D::Error> {
    values::with(input, "an address such as \"tcp://HOST:514\"", str::parse::<Address>)
}

fn facility<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    values::with(input, "a facility such as \"local0\"", |text| value::one_of(text, "a facility", FACILITIES))
}

impl Settings for SyslogSettings {
    fn name(&self) -> String {
        format!("syslog {}", self.address)
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        let most = match &mut self.address {
            Address::Unix(path) => datagram::resolve(path, folder).map(|()| 128 << 10)?,
            Address::Udp(_) => 65_507,
            Address::Tcp(_) => 16 << 20,
        };
        if !(LEAST_SIZE..=most).contains(&self.max_size) {
            return Err(format!("`max_size` is out of range; expected {LEAST_SIZE} to {most} bytes for this address"));
        }
        Ok(())
    }

    fn open(&self, _queue: &str) -> Result<Box<dyn Sink>, String> {
        let encoder = |style| Encoder::new(style, self.facility, self.max_size as usize);
        Ok(match self.address.clone() {
            Address::Unix(path) => Box::new(Unix { socket: datagram::socket()?, path, encoder: encoder(Style::Local) }),
            Address::Udp(server) => Box::new(udp::Udp::new(server, encoder(Style::Rfc5424))),
            Address::Tcp(server) => Box::new(tcp::Tcp::new(server, encoder(Style::Rfc5424))),
        })
    }
}

struct Unix {
    socket: UnixDatagram,
    path: PathBuf,
    encoder: Encoder,
}

impl Sink for Unix {
    fn send(&mut self, entries: Selection<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        datagram::send_each(entries, receipt, |event| {
            self.socket.send_to(self.encoder.encode(event), &self.path).map(drop)
        })
    }
}
