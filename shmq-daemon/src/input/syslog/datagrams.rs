//! The calls on datagram sockets that have no safe wrapper which will do.
//!
//! nix's `recvmmsg` hides the sender's credentials once the control data was cut, and cutting it is how
//! passed descriptors are refused.

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// One call receives this many datagrams at most.
pub const BATCH: usize = 32;
/// So much of a datagram is kept. It is more than Linux lets a sender send by default.
pub const MAX_DATAGRAM: usize = 256 << 10;
/// No power of two, so that the starts of the datagrams fall into different sets of the cache.
const STRIDE: usize = MAX_DATAGRAM + 320;

/// Room for one control message. On a Unix socket the credentials fill it, so the kernel closes any
/// descriptors that were sent along.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    /// A `ucred`, or a count of drops.
    data: [u32; 3],
}

#[repr(C)]
struct Envelope {
    control: Control,
    /// It has room for a `sockaddr_in` too.
    peer: libc::sockaddr_in6,
    buffer: libc::iovec,
}

/// Who sent a datagram, in the kernel's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A local process.
    Process {
        /// 0 if it is outside this pid namespace.
        pid: u32,
        /// Its real user.
        uid: u32,
    },
    /// A UDP socket.
    Peer(SocketAddr),
    /// The kernel did not say.
    Unknown,
}

/// One datagram of a batch.
#[derive(Clone, Copy)]
pub struct Datagram<'a> {
    /// Its first [`MAX_DATAGRAM`] bytes.
    pub bytes: &'a [u8],
    /// Its whole length.
    pub len: usize,
    /// Its sender.
    pub source: Source,
    /// With `SO_RXQ_OVFL`: how many the socket had dropped when this one came, unless none.
    pub drops: Option<u32>,
}

/// The buffers for `recvmmsg`. Only the pages that datagrams reach become resident.
pub struct Batch {
    bytes: Vec<u8>,
    envelopes: Box<[Envelope; BATCH]>,
    headers: Box<[libc::mmsghdr; BATCH]>,
    len: usize,
}

impl Default for Batch {
    fn default() -> Self {
        // SAFETY: both are C structs of integers and pointers, for which zeros are valid.
        let (envelopes, headers) = unsafe { (Box::new(zeroed()), Box::new(zeroed())) };
        Self { bytes: vec![0; BATCH * STRIDE], envelopes, headers, len: 0 }
    }
}

impl Batch {
    /// Replaces the batch by what waits at `socket`, and returns how many that is. It does not block.
    /// A Unix socket must have `SO_PASSCRED`, and no other option that adds control data ahead of it.
    pub fn receive(&mut self, socket: BorrowedFd<'_>) -> io::Result<usize> {
        self.len = 0;
        let slots = self.bytes.chunks_exact_mut(STRIDE).zip(self.envelopes.iter_mut());
        for ((bytes, envelope), libc::mmsghdr { msg_hdr: header, .. }) in slots.zip(self.headers.iter_mut()) {
            envelope.buffer = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: MAX_DATAGRAM };
            header.msg_iov = &raw mut envelope.buffer;
            header.msg_iovlen = 1;
            header.msg_name = (&raw mut envelope.peer).cast();
            header.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            header.msg_control = (&raw mut envelope.control).cast();
            header.msg_controllen = size_of::<Control>() as _;
        }
        let headers = self.headers.as_mut_ptr();
        let flags = libc::MSG_DONTWAIT | libc::MSG_TRUNC;
        // SAFETY: each of the `BATCH` headers points to buffers of ours, with their sizes.
        let count =
            unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, BATCH as _, flags as _, std::ptr::null_mut()) };
        match usize::try_from(count).map_err(|_| io::Error::last_os_error()) {
            Ok(count) => self.len = count,
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
            Err(error) => return Err(error),
        }
        Ok(self.len)
    }

    /// The datagrams, in the order of their arrival.
    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        let slots = self.bytes.chunks_exact(STRIDE).zip(self.envelopes.iter());
        slots.zip(&self.headers[..self.len]).map(|((bytes, envelope), header)| {
            let Control { header: control, data } = &envelope.control;
            let is_there = header.msg_hdr.msg_controllen != 0 && control.cmsg_level == libc::SOL_SOCKET;
            let kind = is_there.then_some(control.cmsg_type);
            let source = match kind {
                Some(libc::SCM_CREDENTIALS) => Source::Process { pid: data[0], uid: data[1] },
                _ if header.msg_hdr.msg_namelen == 0 => Source::Unknown,
                _ => peer(&envelope.peer),
            };
            let len = header.msg_len as usize;
            let drops = (kind == Some(libc::SO_RXQ_OVFL)).then_some(data[0]);
            Datagram { bytes: &bytes[..len.min(MAX_DATAGRAM)], len, source, drops }
        })
    }
}

fn peer(address: &libc::sockaddr_in6) -> Source {
    let ip = match i32::from(address.sin6_family) {
        // A `sockaddr_in` has its port in the same place, and its address where the flow is.
        libc::AF_INET => IpAddr::V4(Ipv4Addr::from(address.sin6_flowinfo.to_ne_bytes())),
        libc::AF_INET6 => Ipv6Addr::from(address.sin6_addr.s6_addr).to_canonical(),
        _ => return Source::Unknown,
    };
    Source::Peer(SocketAddr::new(ip, u16::from_be(address.sin6_port)))
}

/// How many datagrams the kernel has ever dropped at `socket`, if it tells.
pub fn drops(socket: BorrowedFd<'_>) -> Option<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let mut figures = [0_u32; DROPS + 1];
    let mut len = size_of_val(&figures) as libc::socklen_t;
    let out = figures.as_mut_ptr().cast();
    // SAFETY: `out` has room for `len` bytes.
    let status = unsafe { libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, out, &mut len) };
    (status == 0 && len as usize == size_of_val(&figures)).then_some(figures[DROPS])
}

/// The descriptors that a service manager has passed, as sd_listen_fds(3) describes. Only the first
/// call gets them. They stay open under their own numbers, but no longer across `exec`.
pub fn passed_descriptors() -> Vec<OwnedFd> {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    if number("LISTEN_PID") != Some(std::process::id()) || IS_TAKEN.swap(true, Relaxed) {
        return Vec::new();
    }
    let take = |number| {
        // SAFETY: neither call touches memory. What this process opens itself is close-on-exec, so
        // a descriptor that is not came through `exec`, and nothing else here owns it.
        unsafe {
            let is_inherited = libc::fcntl(number, libc::F_GETFD) == 0;
            (is_inherited && libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) == 0)
                .then(|| OwnedFd::from_raw_fd(number))
        }
    };
    (3..).take(number("LISTEN_FDS").unwrap_or(0) as usize).map_while(take).collect()
}
