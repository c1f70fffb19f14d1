//! An input's socket: one that the daemon binds, or one that the service manager has passed.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::datagrams;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FcntlArg, FdFlag, fcntl};
use nix::sys::socket::{Shutdown, SockType, SockaddrStorage, getsockname, getsockopt, setsockopt, shutdown, sockopt};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use tracing::warn;

use crate::config::InputAddress;
use crate::sink::real_path;

/// The kernel gives no more than `net.core.rmem_max`, unless the daemon is privileged.
const UDP_BUFFER: usize = 8 << 20;
/// As for /dev/log, anybody may send who can reach the folder.
const MODE: u32 = 0o666;

pub struct Socket {
    /// No other socket of this daemon has had it.
    pub id: u64,
    descriptor: OwnedFd,
    pub address: InputAddress,
    /// The kernel's count of drops, as far as it has been passed on.
    pub(super) drops_seen: AtomicU32,
    /// The file that the daemon has made for it, with its device and inode.
    file: Option<(PathBuf, (u64, u64))>,
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|found| (found.dev(), found.ino()))
}

impl Socket {
    fn new(descriptor: OwnedFd, address: InputAddress, file: Option<(PathBuf, (u64, u64))>) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Self { id: MADE.fetch_add(1, Relaxed), descriptor, address, drops_seen: 0.into(), file }
    }

    pub(super) fn bind(address: &InputAddress) -> Result<Self, String> {
        let bind = || {
            let (descriptor, file) = match address {
                InputAddress::Udp(address) => (UdpSocket::bind(address)?.into(), None),
                InputAddress::Unix(path) => {
                    let path = real_path(path);
                    (bind_unix(&path)?.into(), Some((path.clone(), identity(&path)?)))
                }
            };
            let socket = Self::new(descriptor, address.clone(), file);
            socket.set_options()?;
            if let Some((path, _)) = &socket.file {
                open_to_all(path)?;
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

    /// False if the file that the daemon made for it has been removed or replaced.
    pub(super) fn is_reachable(&self) -> bool {
        self.file.as_ref().is_none_or(|(path, made)| identity(path).is_ok_and(|found| found == *made))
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
        if let Some((path, _)) = &self.file
            && self.is_reachable()
        {
            let _ = fs::remove_file(path);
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
fn bind_unix(path: &Path) -> io::Result<UnixDatagram> {
    let _lock = lock_folder(path);
    let taken = match UnixDatagram::bind(path) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => error,
        outcome => return outcome,
    };
    if !path.symlink_metadata()?.file_type().is_socket() {
        return Err(io::Error::other("it exists and is no socket; remove it, or choose another path"));
    }
    match UnixDatagram::unbound()?.connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path)?;
            UnixDatagram::bind(path)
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

fn open_to_all(path: &Path) -> io::Result<()> {
    match fchmodat(AT_FDCWD, path, Mode::from_bits_truncate(MODE), FchmodatFlags::NoFollowSymlink) {
        // Some C libraries cannot refuse links, or not without /proc.
        Err(Errno::EOPNOTSUPP) if !path.is_symlink() => fs::set_permissions(path, Permissions::from_mode(MODE)),
        outcome => Ok(outcome?),
    }
}
