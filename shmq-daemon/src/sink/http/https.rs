//! TLS under ureq. Its own TLS takes no verifier, and the sinks share theirs.

use std::io::{self, Read, Write};
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::config::Config;
use ureq::unversioned::transport::time::Instant;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};
use ureq::{Agent, Error};

use super::tcp::{Dialer, NoResolver};

/// An agent whose every connection is TLS, to a server that must prove to be `name`.
pub fn agent(config: Config, dialer: Dialer, tls: Arc<ClientConfig>, name: ServerName<'static>) -> Agent {
    Agent::with_parts(config, dialer.chain(Handshake { tls, name }), NoResolver)
}

#[derive(Debug)]
struct Handshake {
    tls: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl<Tcp: Transport> Connector<Tcp> for Handshake {
    type Out = Encrypted;

    fn connect(&self, details: &ConnectionDetails<'_>, tcp: Option<Tcp>) -> Result<Option<Encrypted>, Error> {
        let Some(tcp) = tcp else { return Ok(None) };
        let mut socket = TransportAdapter::new(tcp.boxed(), details.current_time.clone());
        // The look-up and the connecting have used some of the time.
        let Instant::Exact(start) = details.now else { return Err(Error::Timeout(details.timeout.reason)) };
        let after = details.timeout.after.saturating_sub(start.elapsed()).into();
        socket.set_timeout(NextTimeout { after, ..details.timeout });
        let mut session = ClientConnection::new(self.tls.clone(), self.name.clone()).map_err(io::Error::other)?;
        session.complete_io(&mut socket)?;
        let buffers = LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Encrypted { stream: StreamOwned::new(session, socket), buffers }))
    }
}

struct Encrypted {
    stream: StreamOwned<ClientConnection, TransportAdapter>,
    /// The plain text, on its way to and from ureq.
    buffers: LazyBuffers,
}

impl std::fmt::Debug for Encrypted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Encrypted").finish_non_exhaustive()
    }
}

impl Transport for Encrypted {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, length: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        self.stream.write_all(&self.buffers.output()[..length])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let length = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(length);
        Ok(length != 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
