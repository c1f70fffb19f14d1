//! Producer processes send to one consumer process for a fixed time.

use super::window::{Window, stage};
use crate::machine::cores::{Cores, Placement, Punctual};
use crate::machine::crew::{Crew, park};
use crate::machine::scratch::Scratch;
use crate::machine::shared::{Counters, Gauge, prefault};
use crate::record::{Checker, Source};
use crate::transport::{Receiver, Sender, Transport, Trial};
use anyhow::{Result, ensure};
use std::convert::Infallible;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Once told to stop, a contender is cut off if it moves fewer than `STALL_RECORDS` in this time.
const STALL: Duration = Duration::from_millis(250);
const STALL_RECORDS: u64 = 1000;
const LONGEST_WIND_DOWN: Duration = Duration::from_secs(3);

/// How a busy producer sends, from the warm-up to [`stage::STOP`].
pub trait Pace {
    fn produce(&self, producer: usize, stage: &Gauge, send: impl FnMut() -> Result<()>) -> Result<()>;
}

pub struct FlatOut;

impl Pace for FlatOut {
    #[inline]
    fn produce(&self, _: usize, stage: &Gauge, mut send: impl FnMut() -> Result<()>) -> Result<()> {
        while stage.get() < stage::STOP {
            send()?;
        }
        Ok(())
    }
}

pub struct Flow<'a, P> {
    pub busy: usize,
    /// Producers that send one record before the warm-up, and stay attached.
    pub idle: usize,
    pub placement: Placement,
    pub window: Duration,
    pub pace: &'a P,
}

pub struct Delivery {
    /// Records checked by the consumer, a second.
    pub rate: f64,
    /// The contender stalled, so its totals could not be compared.
    pub cut_off: bool,
}

/// What the workers and the timing process tell each other.
struct Board {
    stage: Gauge,
    /// One step for each worker that has attached, and one when the consumer has connected.
    ready: Gauge,
    finished: Gauge,
    sent: Counters,
    received: Counters,
}

impl<const N: usize, P: Pace> Trial<N> for Flow<'_, P> {
    type Outcome = Delivery;

    fn run<T: Transport<N>>(self) -> Result<Delivery> {
        let producers = self.busy + self.idle;
        let cores = Cores::new(self.placement)?;
        let scratch = Scratch::new()?;
        let transport = T::create(&scratch, producers)?;
        let board = Board {
            stage: Gauge::new()?,
            ready: Gauge::new()?,
            finished: Gauge::new()?,
            sent: Counters::new(producers)?,
            received: Counters::new(producers)?,
        };
        let ready = |steps: usize| board.ready.get() as usize == steps;

        let mut crew = Crew::default();
        crew.fork(&cores.consumer, || consume::<N>(transport.receiver()?, &board))?;
        crew.wait_for("the consumer to attach", || ready(1))?;
        for producer in 0..producers {
            crew.fork(&cores.producers, || self.produce(producer, transport.sender()?, &board))?;
        }
        crew.wait_for("the producers to attach", || ready(producers + 1))?;
        board.stage.advance();
        crew.wait_for("the consumer to connect", || ready(producers + 2))?;

        let window = Window::measure(&board.stage, self.window, || Ok(board.received.sum()))?;
        let _punctual = Punctual::begin();
        let wound_down = wind_down(&board);
        crew.roll_call()?;
        Ok(Delivery { rate: window.rate(), cut_off: !wound_down? })
    }
}

impl<P: Pace> Flow<'_, P> {
    #[inline(never)]
    fn produce<const N: usize>(
        &self,
        producer: usize,
        mut sender: impl Sender<N>,
        board: &Board,
    ) -> Result<Infallible> {
        let mut source = Source::<N>::new(producer);
        if producer < self.busy {
            prefault()?;
            board.ready.advance();
            board.stage.sleep_until(stage::WARM_UP);
            self.pace.produce(producer, &board.stage, || source.next(|record| sender.send(record)))?;
        } else {
            source.next(|record| sender.send(record))?;
            board.ready.advance();
        }
        board.sent[producer].store(source.sent(), Release);
        board.finished.advance();
        park()
    }
}

#[inline(never)]
fn consume<const N: usize>(mut receiver: impl Receiver, board: &Board) -> Result<Infallible> {
    board.ready.advance();
    board.stage.sleep_until(stage::CONNECT);
    receiver.connect()?;
    prefault()?;
    board.ready.advance();
    let mut checker = Checker::<N>::new(&board.received);
    loop {
        let count = receiver.drain(|record| checker.check(record))?;
        checker.verdict()?;
        if receiver.has_caught_up(count) {
            receiver.rest()?;
        }
    }
}

/// Waits until everything sent has been received. Says false of a contender that stalls first.
fn wind_down(board: &Board) -> Result<bool> {
    let all_finished = || board.finished.get() as usize == board.sent.len();
    let all_received = || {
        board
            .sent
            .iter()
            .zip(board.received.iter())
            .all(|(sent, received)| sent.load(Acquire) == received.load(Acquire))
    };
    let start = Instant::now();
    let mut looked = start;
    let mut count = board.received.sum();
    while !(all_finished() && all_received()) {
        if looked.elapsed() > STALL {
            let moved = board.received.sum() - count;
            let overdue = start.elapsed() > LONGEST_WIND_DOWN;
            let finished = all_finished();
            let lost = overdue && finished && moved == 0;
            ensure!(!lost, "{} records were sent, but {count} arrived", board.sent.sum());
            if overdue || (moved < STALL_RECORDS && !finished) {
                return Ok(false);
            }
            (looked, count) = (Instant::now(), count + moved);
        }
        sleep(Duration::from_millis(1));
    }
    Ok(true)
}
