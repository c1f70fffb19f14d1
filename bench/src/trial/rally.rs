//! Two processes on two cores pass one record back and forth.

use super::window::{Window, stage};
use crate::machine::cores::{Cores, Placement};
use crate::machine::crew::Crew;
use crate::machine::scratch::Scratch;
use crate::machine::shared::{Counters, Gauge, prefault};
use crate::record::{Checker, Source};
use crate::transport::{Receiver, Sender, Transport, Trial};
use anyhow::{Result, ensure};
use std::convert::Infallible;
use std::time::Duration;

pub struct Rally {
    /// Whether a side busy-polls, or waits in the transport's ordinary way.
    pub busy_poll: bool,
    pub window: Duration,
}

/// What one rally's two sides share, be they processes or threads.
pub struct Court {
    pub stage: Gauge,
    /// What each side has received, on pages of its own.
    pub received: [Counters; 2],
}

impl Court {
    pub fn new() -> Result<Self> {
        Ok(Self { stage: Gauge::new()?, received: [Counters::new(1)?, Counters::new(1)?] })
    }

    /// The mean round trip in nanoseconds, once the stage is [`stage::CONNECT`].
    pub fn time(&self, crew: &Crew, window: Duration) -> Result<f64> {
        let window = Window::measure(&self.stage, window, || Ok(self.received[0].sum()))?;
        crew.roll_call()?;
        ensure!(window.to > window.from, "no record came back");
        Ok(1e9 / window.rate())
    }
}

impl<const N: usize> Trial<N> for Rally {
    type Outcome = f64;

    fn run<T: Transport<N>>(self) -> Result<f64> {
        let cores = Cores::new(Placement::Pinned)?;
        let scratch = [Scratch::new()?, Scratch::new()?];
        let towards = [T::create(&scratch[0], 1)?, T::create(&scratch[1], 1)?];
        let court = Court::new()?;
        let ready = Gauge::new()?;
        let mut crew = Crew::default();
        for (side, cores) in [cores.producers, cores.consumer].iter().enumerate() {
            crew.fork(cores, || {
                let mut receiver = towards[side].receiver()?;
                ready.advance();
                ready.sleep_until(2);
                let sender = towards[1 - side].sender()?;
                ready.advance();
                ready.sleep_until(4);
                receiver.connect()?;
                prefault()?;
                ready.advance();
                self.play(side, &court, sender, receiver)
            })?;
        }
        crew.wait_for("both sides to attach", || ready.get() == 6)?;
        court.stage.advance();
        court.time(&crew, self.window)
    }
}

impl Rally {
    /// Side 0 serves; each side then answers every record with one of its own.
    #[inline(never)]
    pub fn play<const N: usize>(
        &self,
        side: usize,
        court: &Court,
        mut sender: impl Sender<N>,
        mut receiver: impl Receiver,
    ) -> Result<Infallible> {
        let mut source = Source::<N>::new(0);
        let mut checker = Checker::<N>::new(&court.received[side]);
        court.stage.sleep_until(stage::WARM_UP);
        if side == 0 {
            source.next(|record| sender.send(record))?;
        }
        loop {
            if self.busy_poll {
                while receiver.poll(|record| checker.check(record))? == 0 {}
            } else {
                while receiver.drain(|record| checker.check(record))? == 0 {
                    receiver.rest()?;
                }
            }
            checker.verdict()?;
            source.next(|record| sender.send(record))?;
        }
    }
}
