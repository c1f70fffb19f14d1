//! A pipe and a Unix datagram socket: one system call to send a record, one to receive many.

use super::role::{MEMORY, Receiver, Sender, Transport};
use crate::machine::scratch::Scratch;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::socket::{setsockopt, sockopt};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::{mem, ptr};

/// The most that Linux gives an ordinary user by default.
const PIPE_BYTES: i32 = 1 << 20;
const READ_BYTES: usize = 64 << 10;
const DATAGRAMS_A_CALL: usize = 64;

pub struct Pipe(PipeReader, PipeWriter);

struct PipeReceiver<'a, const N: usize>(&'a PipeReader, Vec<u8>);

impl<const N: usize> Transport<N> for Pipe {
    fn create(_: &Scratch, _: usize) -> Result<Self> {
        let (reader, writer) = io::pipe()?;
        fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES)).context("cannot enlarge a pipe")?;
        Ok(Self(reader, writer))
    }

    fn receiver(&self) -> Result<impl Receiver> {
        Ok(PipeReceiver::<N>(&self.0, vec![0; READ_BYTES]))
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        Ok(&self.1)
    }
}

impl<const N: usize> Sender<N> for &PipeWriter {
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        Ok(self.write_all(record)?)
    }
}

impl<const N: usize> Receiver for PipeReceiver<'_, N> {
    fn drain(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        // Writes of up to PIPE_BUF are atomic, so a read ends where a record does.
        const { assert!(N <= libc::PIPE_BUF && READ_BYTES.is_multiple_of(N)) };
        let len = self.0.read(&mut self.1)?;
        self.1[..len].chunks(N).for_each(each);
        Ok(len / N)
    }

    fn has_caught_up(&self, count: usize) -> bool {
        count < (READ_BYTES / N).min(32)
    }
}

pub struct Datagram(PathBuf);

/// A socket connected to `path`, with the largest send buffer that the kernel allows.
pub fn connect_datagram(path: &Path) -> Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    setsockopt(&socket, sockopt::SndBuf, &MEMORY)?;
    socket.connect(path).with_context(|| format!("cannot connect to {}", path.display()))?;
    Ok(socket)
}

impl<const N: usize> Transport<N> for Datagram {
    fn create(scratch: &Scratch, _: usize) -> Result<Self> {
        Ok(Self(scratch.join("socket")))
    }

    fn receiver(&self) -> Result<impl Receiver> {
        // One byte to spare, so that a record that is too long shows.
        Ok(DatagramReceiver::new(UnixDatagram::bind(&self.0)?, N + 1))
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        connect_datagram(&self.0)
    }
}

impl<const N: usize> Sender<N> for UnixDatagram {
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        UnixDatagram::send(self, record)?;
        Ok(())
    }
}

/// Receives with `recvmmsg`. The headers point at the slices, and those at the buffer.
pub struct DatagramReceiver {
    socket: UnixDatagram,
    buffer: Vec<u8>,
    slices: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl DatagramReceiver {
    pub fn new(socket: UnixDatagram, longest: usize) -> Self {
        let mut buffer = vec![0; longest * DATAGRAMS_A_CALL];
        let slice = |room: &mut [u8]| libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
        let mut slices: Vec<_> = buffer.chunks_mut(longest).map(slice).collect();
        let header = |slice: &mut libc::iovec| {
            // SAFETY: a header of zeros has no address, no data and no control message.
            let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
            header.msg_hdr.msg_iov = slice;
            header.msg_hdr.msg_iovlen = 1;
            header
        };
        let headers = slices.iter_mut().map(header).collect();
        Self { socket, buffer, slices, headers }
    }
}

impl Receiver for DatagramReceiver {
    fn drain(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let socket = self.socket.as_raw_fd();
        let headers = self.headers.as_mut_ptr();
        // SAFETY: there are that many headers, and they point into vectors that are never resized.
        let count =
            unsafe { libc::recvmmsg(socket, headers, DATAGRAMS_A_CALL as u32, libc::MSG_WAITFORONE, ptr::null_mut()) };
        let count = Errno::result(count).context("no datagram arrived")? as usize;
        let rooms = self.buffer.chunks(self.slices[0].iov_len);
        for (header, room) in self.headers[..count].iter().zip(rooms) {
            each(&room[..header.msg_len as usize]);
        }
        Ok(count)
    }
}
