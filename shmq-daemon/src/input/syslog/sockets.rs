//! The sockets of the inputs, which outlive reloads.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::datagrams;
use super::routes::{Route, is_same, routes};
use super::socket::Socket;
use crate::config::Config;

/// Each input's socket, with its queue as the configuration names it.
pub type Bound = Vec<(Arc<Socket>, PathBuf)>;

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
        let passed: Vec<_> = self.passed.iter().map(|socket| socket.address.clone()).collect();
        let bind = |Route { address, queue }| {
            let mut known = self.passed.iter().chain(self.in_force.iter().map(|(socket, _)| socket));
            let socket = match known.find(|socket| is_same(&socket.address, &address) && socket.is_reachable()) {
                Some(socket) => Arc::clone(socket),
                None => Arc::new(Socket::bind(&address)?),
            };
            Ok((socket, queue.queue.clone()))
        };
        routes(config, &passed)?.into_iter().map(bind).collect()
    }

    pub fn put_in_force(&mut self, bound: Bound) {
        self.in_force = bound;
    }

    pub fn is_in_force(&self, socket: &Socket) -> bool {
        self.in_force.iter().any(|(known, _)| known.id == socket.id)
    }
}
