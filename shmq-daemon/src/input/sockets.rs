//! Keeping the inputs in step with the configuration.

use std::os::fd::AsFd;
use std::sync::Arc;

use super::datagrams;
use tracing::{error, warn};

use super::listener::{Listener, Target};
use super::routes::{Route, is_same, routes};
use super::socket::Socket;
use crate::config::Config;

/// The sockets of a configuration that is not in force yet.
pub struct BoundInputs(Vec<(Arc<Socket>, Target)>);

pub struct Listeners {
    passed: Vec<Arc<Socket>>,
    running: Vec<Listener>,
}

impl Listeners {
    /// Takes the sockets that the service manager has passed.
    pub fn new() -> Result<Self, String> {
        Ok(Self { passed: Socket::passed()?.into_iter().map(Arc::new).collect(), running: Vec::new() })
    }

    /// Binds the inputs of `config` that have no socket yet. Dropping the result undoes that.
    pub fn bind(&self, config: &Config) -> Result<BoundInputs, String> {
        let passed: Vec<_> = self.passed.iter().map(|socket| socket.address.clone()).collect();
        let bind = |Route { address, queue }| {
            let mut known = self.passed.iter().chain(self.running.iter().map(|listener| &listener.socket));
            let socket = match known.find(|socket| is_same(&socket.address, &address) && socket.is_reachable()) {
                Some(socket) => Arc::clone(socket),
                None => Arc::new(Socket::bind(&address)?),
            };
            Ok((socket, Target::of(queue)))
        };
        routes(config, &passed)?.into_iter().map(bind).collect::<Result<_, String>>().map(BoundInputs)
    }

    /// Puts `bound` in force. An input that stays is read without a break, and one that goes is emptied.
    pub fn listen(&mut self, bound: BoundInputs) {
        let mut old = std::mem::take(&mut self.running);
        for (socket, target) in bound.0 {
            if let Some(index) = old.iter().position(|listener| Arc::ptr_eq(&listener.socket, &socket)) {
                let mut listener = old.remove(index);
                listener.retarget(target);
                self.running.push(listener);
                continue;
            }
            let address = socket.address.clone();
            let earlier_drops = self.earlier_drops(&socket);
            match Listener::start(socket, target, earlier_drops) {
                Ok(listener) => self.running.push(listener),
                Err(cause) => error!("cannot start a thread for the input {address}: {cause}"),
            }
        }
    }

    /// A passed socket outlives the daemon, and nothing tells which of its drops an earlier one has counted.
    fn earlier_drops(&self, socket: &Arc<Socket>) -> u32 {
        let is_passed = self.passed.iter().any(|passed| Arc::ptr_eq(passed, socket));
        let drops = datagrams::drops(socket.as_fd()).filter(|_| is_passed && socket.is_udp()).unwrap_or(0);
        if drops != 0 {
            warn!("the kernel dropped {drops} datagrams at {} before this daemon started", socket.address);
        }
        drops
    }

    /// Notices queues whose files were removed or replaced.
    pub fn follow_queues(&mut self) {
        for listener in &mut self.running {
            listener.follow_queue();
        }
    }

    /// Appends what waits at the sockets, and stops reading them.
    pub fn stop(&mut self) {
        self.running.clear();
    }
}
