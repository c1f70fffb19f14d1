//! The journald sink, which speaks the journal's native protocol.

mod encode;

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg};

use super::syslog::Address;
use super::{Failure, Receipt, Settings, Sink, datagram};
use crate::transform::Events;
use encode::Encoder;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct JournaldSettings {
    socket: PathBuf,
}

impl Default for JournaldSettings {
    fn default() -> Self {
        Self { socket: "/run/systemd/journal/socket".into() }
    }
}

impl Settings for JournaldSettings {
    fn name(&self) -> String {
        format!("journald {}", self.socket.display())
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        datagram::resolve(&mut self.socket, folder)
    }

    fn destination(&self) -> Option<Address> {
        Some(Address::Unix(self.socket.clone()))
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        Ok(Box::new(Journald { socket: datagram::socket()?, path: self.socket.clone(), encoder: Encoder::new(queue) }))
    }
}

struct Journald {
    socket: UnixDatagram,
    path: PathBuf,
    encoder: Encoder,
}

impl Sink for Journald {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        datagram::send_each(entries, receipt, |event| {
            let entry = self.encoder.encode(event);
            match self.socket.send_to(entry, &self.path) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMSGSIZE | libc::ENOBUFS)) => {
                    send_sealed(&self.socket, &self.path, entry)
                }
                outcome => outcome.map(drop),
            }
        })
    }
}

/// Sends an entry that no datagram can hold, as a sealed file in an empty one.
fn send_sealed(socket: &UnixDatagram, path: &Path, entry: &[u8]) -> io::Result<()> {
    let mut file = File::from(memfd_create(c"shmq-entry", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    file.write_all(entry)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    let (nothing, files): ([IoSlice<'_>; 0], _) = ([], [file.as_raw_fd()]);
    let address = UnixAddr::new(path)?;
    sendmsg(socket.as_raw_fd(), &nothing, &[ControlMessage::ScmRights(&files)], MsgFlags::empty(), Some(&address))?;
    Ok(())
}
