//! An input's socket: one that the daemon binds, or one that the service manager has passed.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{access, datagrams};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::socket::{Shutdown, SockType, SockaddrStorage, getsockname, getsockopt, setsockopt, shutdown, sockopt};
use shmq_text::reading::Syntax;
use tracing::{error, warn};

use crate::config::{InputAddress, SocketAccess, SyslogInput};
use crate::mutex::lock;
use crate::sink::real_path;

/// The kernel gives no more than `net.core.rmem_max`, unless the daemon is privileged.
const UDP_BUFFER: usize = 8 << 20;

pub struct Socket {
    /// No other socket of this daemon has had it.
    pub id: u64,
    descriptor: OwnedFd,
    pub address: InputAddress,
    /// The kernel's count of drops, as far as it has been passed on.
    pub(super) drops_seen: AtomicU32,
    file: Option<OwnFile>,
    /// What its file has been given, unless that has failed halfway.
    access: Mutex<Option<SocketAccess>>,
    pub(super) parse: Mutex<Option<Syntax>>,
}

/// The file that the daemon has made for a socket.
struct OwnFile {
    path: PathBuf,
    /// Its device and inode.
    identity: (u64, u64),
    /// The group that it was made with, and has unless another is asked for.
    first_group: u32,
}

impl OwnFile {
    fn at(path: PathBuf) -> io::Result<Self> {
        let made = path.symlink_metadata()?;
        Ok(Self { path, identity: (made.dev(), made.ino()), first_group: made.gid() })
    }

    fn group(&self, access: SocketAccess) -> u32 {
        access.group.unwrap_or(self.first_group)
    }

    fn set_access(&self, access: SocketAccess) -> io::Result<()> {
        access::apply(&self.path, access.mode(), self.group(access))
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|found| (found.dev(), found.ino()))
}

impl Socket {
    fn new(descriptor: OwnedFd, address: InputAddress, file: Option<OwnFile>) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let (access, parse) = Default::default();
        Self { id: MADE.fetch_add(1, Relaxed), descriptor, address, drops_seen: 0.into(), file, access, parse }
    }

    pub(super) fn bind(input: &SyslogInput) -> Result<Self, String> {
        let address = &input.address;
        let bind = || {
            let (descriptor, file) = match address {
                InputAddress::Udp(address) => (UdpSocket::bind(address)?.into(), None),
                InputAddress::Unix(path) => {
                    let path = real_path(path);
                    (bind_unix(&path, input.access)?.into(), Some(OwnFile::at(path)?))
                }
            };
            let socket = Self::new(descriptor, address.clone(), file);
            socket.set_options()?;
            if let Some(file) = &socket.file {
                file.set_access(input.access)?;
                *lock(&socket.access) = Some(input.access);
            }
            Ok(socket)
        };
        bind().map_err(|error: io::Error| {
            let hint = match error.kind() {
                ErrorKind::AddrInUse => "; something serves it already: stop that, or choose another address",
                ErrorKind::NotFound => "; create its folder",
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                    "; choose another address, or have a socket unit pass this one"
                }
                _ => "",
            };
            format!("cannot listen on {address}: {error}{hint}")
        })
    }

    /// The datagram sockets that the service manager has passed.
    pub(super) fn passed() -> Result<Vec<Self>, String> {
        let mut sockets = Vec::new();
        for descriptor in datagrams::passed_descriptors() {
            let Some(address) = address_of(&descriptor) else {
                // It stays as it came, since a sink may name it as /dev/fd/N.
                let _ = fcntl(&descriptor, FcntlArg::F_SETFD(FdFlag::empty()));
                let is_socket = getsockopt(&descriptor, sockopt::SockType).is_ok();
                let number = descriptor.into_raw_fd();
                if is_socket {
                    warn!(
                        "the passed socket {number} is not read; an input needs ListenDatagram= with a path or a port"
                    );
                }
                continue;
            };
            let socket = Self::new(descriptor, address, None);
            socket.set_options().map_err(|error| format!("cannot listen on {}: {error}", socket.address))?;
            sockets.push(socket);
        }
        Ok(sockets)
    }

    fn set_options(&self) -> nix::Result<()> {
        // A socket unit may have asked for timestamps, which would take the room of what is wanted.
        setsockopt(self, sockopt::ReceiveTimestamp, &false)?;
        if !self.is_udp() {
            return setsockopt(self, sockopt::PassCred, &true);
        }
        if getsockopt(self, sockopt::RcvBuf)? < UDP_BUFFER
            && setsockopt(self, sockopt::RcvBufForce, &UDP_BUFFER).is_err()
        {
            grow_buffer(self)?;
        }
        setsockopt(self, sockopt::RxqOvfl, &1)
    }

    pub(super) fn is_udp(&self) -> bool {
        matches!(self.address, InputAddress::Udp(_))
    }

    /// Whether it has the wildcard address of IPv6, and hears IPv4 too.
    pub(super) fn is_dual_stack(&self) -> bool {
        matches!(self.address, InputAddress::Udp(SocketAddr::V6(address)) if address.ip().is_unspecified())
            && getsockopt(self, sockopt::Ipv6V6Only) == Ok(false)
    }

    /// Fails if it cannot be [configured](Self::configure) as `input`. It changes nothing.
    pub(super) fn check(&self, input: &SyslogInput) -> Result<(), String> {
        let Some(file) = self.file.as_ref().filter(|_| *lock(&self.access) != Some(input.access)) else {
            return Ok(());
        };
        access::try_group(&file.path, file.group(input.access))
            .map_err(|error| format!("cannot change the input {}: {error}", self.address))
    }

    /// Puts the keys of `input` in force.
    pub(super) fn configure(&self, input: &SyslogInput) {
        *lock(&self.parse) = input.parse;
        let mut in_force = lock(&self.access);
        match (&self.file, &self.address) {
            (Some(file), address) if *in_force != Some(input.access) => {
                let outcome = file.set_access(input.access);
                *in_force = outcome.is_ok().then_some(input.access);
                outcome.unwrap_or_else(|error| error!("cannot change the input {address}: {error}"));
            }
            (None, InputAddress::Unix(path)) if !access::is_as_asked(path, input.access) => warn!(
                "the input {} is passed by the service manager, and keeps its own mode and group; \
                 set SocketMode= and SocketGroup= in its socket unit",
                self.address
            ),
            _ => {}
        }
    }

    /// False if the file that the daemon made for it has been removed or replaced.
    pub(super) fn is_reachable(&self) -> bool {
        self.file.as_ref().is_none_or(|file| identity(&file.path).is_ok_and(|found| found == file.identity))
    }

    /// Has the kernel refuse further datagrams, if the socket ends with the daemon and senders can be told.
    pub(super) fn turn_senders_away(&self) {
        if self.file.is_some() {
            let _ = shutdown(self.descriptor.as_raw_fd(), Shutdown::Read);
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(file) = &self.file
            && self.is_reachable()
        {
            let _ = fs::remove_file(&file.path);
        }
    }
}

/// Asks for a larger buffer, unless the system's limit would shrink one that a socket unit has set.
fn grow_buffer(socket: &Socket) -> nix::Result<()> {
    let limit = fs::read_to_string("/proc/sys/net/core/rmem_max").ok().and_then(|text| text.trim().parse().ok());
    // The kernel doubles what it is asked for.
    if getsockopt(socket, sockopt::RcvBuf)? / 2 < limit.unwrap_or(UDP_BUFFER) {
        setsockopt(socket, sockopt::RcvBuf, &UDP_BUFFER)?;
    }
    Ok(())
}

fn address_of(descriptor: &OwnedFd) -> Option<InputAddress> {
    if getsockopt(descriptor, sockopt::SockType) != Ok(SockType::Datagram) {
        return None;
    }
    let name: SockaddrStorage = getsockname(descriptor.as_raw_fd()).ok()?;
    let v4 = name.as_sockaddr_in().map(|&address| SocketAddr::from(address));
    let udp = v4.or_else(|| name.as_sockaddr_in6().map(|&address| address.into()));
    udp.map(InputAddress::Udp).or_else(|| Some(InputAddress::Unix(name.as_unix_addr()?.path()?.into())))
}

/// Binds `path`, in place of a socket that nobody serves.
fn bind_unix(path: &Path, access: SocketAccess) -> io::Result<UnixDatagram> {
    let _lock = lock_folder(path);
    let taken = match access::bind_closed(path, access) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => error,
        outcome => return outcome,
    };
    if !path.symlink_metadata()?.file_type().is_socket() {
        return Err(io::Error::other("it exists and is no socket; remove it, or choose another path"));
    }
    match UnixDatagram::unbound()?.connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path)?;
            access::bind_closed(path, access)
        }
        _ => Err(taken),
    }
}

/// Keeps two daemons from both finding a socket stale, and the second from removing the first's.
/// Anybody who can read the folder can hold that lock, so it is waited for only briefly.
fn lock_folder(path: &Path) -> Option<File> {
    let folder = File::open(path.parent()?).ok()?;
    for _ in 0..100 {
        if !matches!(folder.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            break;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Some(folder)
}
