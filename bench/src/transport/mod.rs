//! The contenders, behind one interface that is resolved at compile time.

mod bare;
#[cfg(feature = "peers")]
mod cloudtoid;
#[cfg(feature = "peers")]
mod iceoryx;
mod kernel;
mod role;
#[cfg(feature = "peers")]
mod shaq;
mod shmq;

use anyhow::Result;

pub use kernel::{DatagramReceiver, Pipe, connect_datagram};
pub use role::{Receiver, Sender, Transport};
pub use shmq::Prompt;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Contender {
    ShmqTicket,
    ShmqClock,
    Shaq,
    Cloudtoid,
    Iceoryx2,
    Pipe,
    Datagram,
    MemcpyRing,
    CacheLine,
}

/// Something to do with a transport, whichever it is.
pub trait Trial<const N: usize> {
    type Outcome;
    fn run<T: Transport<N>>(self) -> Result<Self::Outcome>;
}

impl Contender {
    pub const SHMQ: [Self; 2] = [Self::ShmqTicket, Self::ShmqClock];
    pub const PEERS: [Self; 5] = [Self::Shaq, Self::Cloudtoid, Self::Iceoryx2, Self::Pipe, Self::Datagram];

    pub fn enter<const N: usize, T: Trial<N>>(self, trial: T) -> Result<T::Outcome> {
        match self {
            Self::ShmqTicket => trial.run::<shmq::Shmq<true>>(),
            Self::ShmqClock => trial.run::<shmq::Shmq<false>>(),
            #[cfg(feature = "peers")]
            Self::Shaq => trial.run::<shaq::Shaq>(),
            #[cfg(feature = "peers")]
            Self::Cloudtoid => trial.run::<cloudtoid::Cloudtoid>(),
            #[cfg(feature = "peers")]
            Self::Iceoryx2 => trial.run::<iceoryx::Iceoryx>(),
            #[cfg(not(feature = "peers"))]
            Self::Shaq | Self::Cloudtoid | Self::Iceoryx2 => {
                Err(crate::machine::Missing::error("built without the feature `peers`"))
            }
            Self::Pipe => trial.run::<kernel::Pipe>(),
            Self::Datagram => trial.run::<kernel::Datagram>(),
            Self::MemcpyRing => trial.run::<bare::Ring>(),
            Self::CacheLine => trial.run::<bare::CacheLine>(),
        }
    }
}
