//! Telling systemd how the daemon is doing, as sd_notify(3) describes.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use nix::time::ClockId;

/// What systemd sets for this process alone.
pub(super) const VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

/// Does nothing where no service manager listens.
pub(super) struct Notifier {
    socket: Option<(UnixDatagram, SocketAddr)>,
    watchdog: Option<Duration>,
}

fn connect() -> Option<(UnixDatagram, SocketAddr)> {
    let name = env::var_os("NOTIFY_SOCKET")?;
    let address = name
        .as_bytes()
        .strip_prefix(b"@")
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    let socket = UnixDatagram::unbound().ok()?;
    socket.set_write_timeout(Some(Duration::from_millis(500))).ok()?;
    Some((socket, address.ok()?))
}

impl Notifier {
    pub(super) fn from_environment() -> Self {
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let watchdog = number("WATCHDOG_USEC").filter(|&micros| is_ours && micros > 0).map(Duration::from_micros);
        Self { socket: connect(), watchdog }
    }

    fn send(&self, state: &str) {
        if let Some((socket, address)) = &self.socket {
            // A manager that misses a message acts on that by itself.
            let _ = socket.send_to_addr(state.as_bytes(), address);
        }
    }

    pub(super) fn ready(&self, status: &str) {
        let status = crate::secrets::mask(status);
        self.send(&format!("READY=1\nSTATUS={}", shmq_text::escape::Escaped(status.as_bytes())));
    }

    pub(super) fn reloading(&self) {
        let now = ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default();
        self.send(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    }

    pub(super) fn stopping(&self) {
        self.send("STOPPING=1");
    }

    /// How often [`alive`](Self::alive) must be called.
    pub(super) fn heartbeat(&self) -> Duration {
        self.watchdog.map_or(Duration::MAX, |timeout| timeout / 3)
    }

    pub(super) fn alive(&self) {
        if self.watchdog.is_some() {
            self.send("WATCHDOG=1");
        }
    }
}
