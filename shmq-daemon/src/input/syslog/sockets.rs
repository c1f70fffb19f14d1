//! The sockets of the inputs, which outlive reloads.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::datagrams;
use super::routes::{Route, is_same, routes};
use super::socket::Socket;
use crate::config::{Config, SyslogInput};

pub type Bound = Vec<BoundInput>;

pub struct BoundInput {
    pub socket: Arc<Socket>,
    /// As the configuration names it.
    pub queue: PathBuf,
    input: SyslogInput,
}

pub struct Sockets {
    passed: Vec<Arc<Socket>>,
    in_force: Bound,
}

impl Sockets {
    /// Takes the sockets that the service manager has passed.
    pub fn new() -> Result<Self, String> {
        let passed: Vec<_> = Socket::passed()?.into_iter().map(Arc::new).collect();
        // Such a socket outlives the daemon, and nothing tells which of its drops an earlier one has counted.
        for socket in passed.iter().filter(|socket| socket.is_udp()) {
            if let Some(drops @ 1..) = datagrams::drops(socket.as_fd()) {
                warn!("the kernel dropped {drops} datagrams at {} before this daemon started", socket.address);
                socket.drops_seen.store(drops, Relaxed);
            }
        }
        Ok(Self { passed, in_force: Vec::new() })
    }

    /// Binds the inputs of `config` that have no socket yet. Dropping the result undoes that.
    pub fn bind(&self, config: &Config) -> Result<Bound, String> {
        let bind = |Route { input, queue }| {
            let mut known = self.passed.iter().chain(self.in_force.iter().map(|bound| &bound.socket));
            let socket = match known.find(|socket| is_same(&socket.address, &input.address) && socket.is_reachable()) {
                Some(socket) => socket.check(&input).map(|()| Arc::clone(socket))?,
                None => Arc::new(Socket::bind(&input)?),
            };
            Ok(BoundInput { socket, queue: queue.queue.clone(), input })
        };
        routes(config, &self.passed)?.into_iter().map(bind).collect()
    }

    /// Only now do the sockets that stay get their new keys, so a reload that fails leaves them as they were.
    pub fn put_in_force(&mut self, bound: Bound) {
        bound.iter().for_each(|bound| bound.socket.configure(&bound.input));
        self.in_force = bound;
    }

    pub fn is_in_force(&self, socket: &Socket) -> bool {
        self.in_force.iter().any(|bound| bound.socket.id == socket.id)
    }
}
