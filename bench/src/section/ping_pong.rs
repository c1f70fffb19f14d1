//! Round trips between two threads, and between two processes.

use crate::machine::cores::{Cores, Placement, on, pin};
use crate::machine::crew::{Crew, give_up, park};
use crate::machine::scratch::Scratch;
use crate::record::{Checker, Source};
use crate::report::{Goal, Table, ratio};
use crate::run::{Run, name, print};
use crate::transport::{Contender, Pipe, Prompt, Receiver, Sender, Transport, Trial};
use crate::trial::rally::{Court, Rally};
use crate::trial::window::stage;
use anyhow::Result;
use clap::ValueEnum;
use nix::sched::CpuSet;
use shmq_core::dispatch::{DaemonQueue, Target, ThreadOptions};
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

const BYTES: usize = 64;
type Ball = [u8; BYTES];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Pair {
    DaemonQueues,
    DaemonQueuesOneThread,
    CrossbeamChannel,
    PipeThreads,
    ShmqWait,
    ShmqWaitPromptly,
    ShmqSpin,
    Pipe,
}

impl Pair {
    fn sides(self) -> &'static str {
        match self {
            Self::DaemonQueues | Self::CrossbeamChannel | Self::PipeThreads => "two threads",
            Self::DaemonQueuesOneThread => "two queues with one target",
            Self::ShmqWait | Self::ShmqWaitPromptly | Self::Pipe => "two processes",
            Self::ShmqSpin => "two processes that busy-poll",
        }
    }

    fn round_trip(self, window: Duration) -> Result<f64> {
        let rally = Rally { busy_poll: self == Self::ShmqSpin, window };
        let cores = Cores::new(Placement::Pinned)?;
        match self {
            Self::ShmqWait | Self::ShmqSpin => Contender::ShmqClock.enter::<BYTES, _>(rally),
            Self::ShmqWaitPromptly => Trial::<BYTES>::run::<Prompt>(rally),
            Self::Pipe => Contender::Pipe.enter::<BYTES, _>(rally),
            Self::DaemonQueues => in_one_process(cores, window, |court| {
                daemon_queues(court, [thread(&cores.producers)?, thread(&cores.consumer)?])
            }),
            Self::DaemonQueuesOneThread => in_one_process(cores, window, |court| {
                let target = thread(&cores.producers)?;
                daemon_queues(court, [target.clone(), target])
            }),
            Self::CrossbeamChannel => in_one_process(cores, window, |court| {
                let towards = [(); 2].map(|()| crossbeam_channel::unbounded::<Ball>());
                two_threads(cores, |side| rally.play(side, court, &towards[1 - side].0, &towards[side].1))
            }),
            Self::PipeThreads => {
                let scratch = Scratch::new()?;
                let pipe = || <Pipe as Transport<BYTES>>::create(&scratch, 1);
                let towards = [pipe()?, pipe()?];
                in_one_process(cores, window, |court| {
                    two_threads(cores, |side| {
                        let receiver = Transport::<BYTES>::receiver(&towards[side])?;
                        rally.play::<BYTES>(side, court, towards[1 - side].sender()?, receiver)
                    })
                })
            }
        }
    }
}

/// Times a rally that one worker process plays with its threads.
fn in_one_process(
    cores: Cores,
    window: Duration,
    play: impl FnOnce(&'static Court) -> Result<Infallible>,
) -> Result<f64> {
    let court = Arc::new(Court::new()?);
    let mut crew = Crew::default();
    crew.fork(&cores.producers, || play(Box::leak(Box::new(Arc::clone(&court)))))?;
    court.stage.advance();
    court.time(&crew, window)
}

fn two_threads(cores: Cores, play: impl Fn(usize) -> Result<Infallible> + Sync) -> Result<Infallible> {
    std::thread::scope(|threads| {
        threads.spawn(|| pin(&cores.consumer).and_then(|()| play(1)).map_err(|error| give_up(&error)));
        play(0).map_err(|error| give_up(&error))
    })
}

fn thread(core: &CpuSet) -> Result<Target> {
    on(core, || Ok(Target::thread(&ThreadOptions::named("ping-pong"))?))
}

fn daemon_queues(court: &'static Court, targets: [Target; 2]) -> Result<Infallible> {
    static QUEUES: OnceLock<[DaemonQueue<Ball>; 2]> = OnceLock::new();
    let queue = |side: usize, mut source: Source<BYTES>| {
        let mut checker = Checker::<BYTES>::new(&court.received[side]);
        let mut answer = move |ball: Ball| -> Result<()> {
            checker.check(&ball);
            checker.verdict()?;
            Ok(source.next(|ball| QUEUES.wait()[1 - side].enqueue(*ball))?)
        };
        DaemonQueue::new(&targets[side], move |ball| answer(ball).unwrap_or_else(|error| give_up(&error)))
    };
    let mut server = Source::new(0);
    let first = server.next(|ball| *ball);
    let queues = QUEUES.get_or_init(|| [queue(0, server), queue(1, Source::new(0))]);
    court.stage.sleep_until(stage::WARM_UP);
    queues[1].enqueue(first)?;
    park()
}

impl Sender<BYTES> for &crossbeam_channel::Sender<Ball> {
    fn send(&mut self, ball: &Ball) -> Result<()> {
        Ok(crossbeam_channel::Sender::send(self, *ball)?)
    }
}

impl Receiver for &crossbeam_channel::Receiver<Ball> {
    fn drain(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        each(&self.recv()?);
        Ok(1)
    }
}

pub fn measure(run: &mut Run) {
    let window = run.window(150);
    let outcomes = run.take_turns("ping-pong", Pair::value_variants(), 5, |_, pair| Ok(pair.round_trip(window)? / 1e3));
    let caption = "The mean round trip of 64 bytes, each thread pinned to a core of its own.";
    let mut table = Table::new("Ping-pong", caption, ["Contender", "Between", "Microseconds"]);
    for pair in outcomes.contenders() {
        table.row(name(pair), [pair.sides().into(), outcomes.figures(pair).to_string()]);
    }
    print(&table);

    let share = |ours, peer| ratio(outcomes.median(ours), outcomes.median(peer));
    run.targets.judge(
        "Request and reply: wait_promptly ÷ a pipe",
        Goal::Below(1.0),
        share(Pair::ShmqWaitPromptly, Pair::Pipe),
    );
    run.targets.judge(
        "Ping-pong: daemon queues ÷ crossbeam-channel",
        Goal::AtMost(2.0),
        share(Pair::DaemonQueues, Pair::CrossbeamChannel),
    );
}
