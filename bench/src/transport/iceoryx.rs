//! iceoryx2's publish-subscribe: fixed-size samples loaned uninitialised and read in place, with no
//! history, and with overflow off so that nothing is lost.

use super::role::{Backoff, MEMORY, Receiver, Sender, Transport};
use crate::machine::scratch::Scratch;
use anyhow::Result;
use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::port::update_connections::UpdateConnections;
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::publish_subscribe::PortFactory as Service;
use std::os::unix::ffi::OsStrExt;

/// A deeper buffer for a publisher only spreads its samples over more cache lines.
const DEEPEST_BUFFER: usize = 4096;

pub struct Iceoryx {
    config: Config,
    producers: usize,
}

impl Iceoryx {
    fn service<const N: usize>(&self) -> Result<Service<ipc::Service, [u8; N], ()>> {
        set_log_level(LogLevel::Error);
        let node = NodeBuilder::new()
            .config(&self.config)
            .signal_handling_mode(SignalHandlingMode::Disabled)
            .create::<ipc::Service>()?;
        let service = node
            .service_builder(&"records".try_into()?)
            .publish_subscribe::<[u8; N]>()
            .max_nodes(self.producers + 1)
            .max_publishers(self.producers)
            .max_subscribers(1)
            .history_size(0)
            .subscriber_max_buffer_size((MEMORY / self.producers / N).min(DEEPEST_BUFFER))
            .enable_safe_overflow(false);
        Ok(service.open_or_create()?)
    }
}

impl<const N: usize> Transport<N> for Iceoryx {
    fn create(scratch: &Scratch, producers: usize) -> Result<Self> {
        let mut config = Config::default();
        config.global.set_root_path(&Path::new(scratch.path().as_os_str().as_bytes())?);
        config.global.prefix = FileName::new(scratch.name().as_bytes())?;
        // No node dies during a trial, and looking for dead ones makes attaching quadratic.
        config.global.node.cleanup_dead_nodes_on_creation = false;
        config.global.node.cleanup_dead_nodes_on_destruction = false;
        config.global.service.cleanup_dead_nodes_on_open = false;
        Ok(Self { config, producers })
    }

    fn receiver(&self) -> Result<impl Receiver> {
        Ok(self.service::<N>()?.subscriber_builder().create()?)
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        let service = self.service::<N>()?;
        let publisher = service.publisher_builder().backpressure_strategy(BackpressureStrategy::DiscardData);
        Ok((publisher.create()?, Backoff::new(self.producers)))
    }
}

impl<const N: usize> Sender<N> for (Publisher<ipc::Service, [u8; N], ()>, Backoff) {
    #[inline]
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        let (publisher, backoff) = self;
        // `send` says how many subscribers got the sample: none when the buffer is full.
        while publisher.loan_uninit()?.write_payload(*record).send()? == 0 {
            backoff.wait();
        }
        Ok(())
    }
}

impl<const N: usize> Receiver for Subscriber<ipc::Service, [u8; N], ()> {
    fn connect(&mut self) -> Result<()> {
        Ok(self.update_connections()?)
    }

    #[inline]
    fn drain(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        self.poll_repeatedly(each)
    }

    #[inline]
    fn poll(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let Some(sample) = self.receive()? else {
            return Ok(0);
        };
        each(sample.payload());
        Ok(1)
    }
}
