//! What one formatted log call costs a Rust program, while its lines are written to a file.

use crate::logging::logger::start_shmqd;
use crate::machine::cores::{Cores, Placement};
use crate::machine::crew::{Crew, park};
use crate::machine::scratch::Scratch;
use crate::machine::shared::{Counters, prefault};
use crate::report::{Goal, Table, figure, ratio};
use crate::run::{Run, Site, name, print};
use crate::trial::requests::{self, PATH, milliseconds};
use anyhow::{Result, ensure};
use clap::ValueEnum;
use shmq_core::{Level, Options, Order, Queue};
use std::hint::black_box;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Release};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Logger {
    ClockGettime,
    ShmqClock,
    ShmqTicket,
    ShmqBelowLevel,
    SharedClock,
    SharedTicket,
    SharedBelowLevel,
    TracingAppender,
    Inqjet,
    Ftlog,
    Quicklog,
}

const PEERS: [Logger; 4] = [Logger::TracingAppender, Logger::Inqjet, Logger::Ftlog, Logger::Quicklog];

macro_rules! log_request {
    ($producer:expr, $level:ident, $request:expr, $path:expr) => {
        shmq_core::log!(
            $producer,
            Level::$level,
            "request {} took {:.3} ms for {}",
            $request,
            milliseconds($request),
            $path
        )
    };
}

/// Refused calls need no check of their own here and below: their lines would be missed in the file.
macro_rules! time_producer {
    ($producer:ident, $is_below_level:expr, $output:expr) => {{
        let path = black_box(PATH);
        prefault()?;
        if $is_below_level {
            let cost = requests::time(|request| _ = log_request!($producer, Debug, request, path), |_| Ok(()))?;
            // The file starts with this line only if none of those was appended.
            log_request!($producer, Info, u32::MAX - 1, path)?;
            requests::Lines::open($output)?.expect(u32::MAX - 1..u32::MAX).map(|()| cost)
        } else {
            requests::time_into($output, |request| _ = log_request!($producer, Info, request, path), || ())
        }
    }};
}

fn read_clock(_: u32) {
    let mut reading = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes `reading`.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut reading) };
}

/// Runs `work` in a process of its own, since a logger is installed once and starts threads.
fn in_worker(cores: Cores, work: impl FnOnce() -> Result<f64>) -> Result<f64> {
    let answer = Counters::new(1)?;
    let mut crew = Crew::default();
    crew.fork(&cores.producers, || {
        let cost = work()?;
        ensure!(cost > 0.0, "the calls took no time");
        answer[0].store(cost.to_bits(), Release);
        park()
    })?;
    crew.wait_for("the bursts", || answer[0].load(Acquire) != 0)?;
    Ok(f64::from_bits(answer[0].load(Acquire)))
}

impl Logger {
    fn time(self, site: &Site) -> Result<f64> {
        let cores = Cores::new(Placement::Pinned)?;
        let folder = site.folder()?;
        let output = &folder.path().join("log");
        match self {
            Self::ClockGettime => in_worker(cores, || requests::time(read_clock, |_| Ok(()))),
            _ if PEERS.contains(&self) => self.time_peer(output, cores),
            _ => self.time_shmq(site, output, cores),
        }
    }

    fn time_shmq(self, site: &Site, output: &Path, cores: Cores) -> Result<f64> {
        let order = if matches!(self, Self::ShmqTicket | Self::SharedTicket) { Order::Ticket } else { Order::Clock };
        let is_below_level = matches!(self, Self::ShmqBelowLevel | Self::SharedBelowLevel);
        let scratch = Scratch::new()?;
        Queue::create(scratch.join("queue"), &Options::new().order(order))?;
        let _daemon = start_shmqd(&site.built("shmqd")?, &scratch, output, "text", cores)?;
        in_worker(cores, || {
            let queue = Queue::open(scratch.join("queue"))?;
            queue.set_min_level(Level::Info);
            if matches!(self, Self::SharedClock | Self::SharedTicket | Self::SharedBelowLevel) {
                let producer = queue.shared_producer("bench")?;
                time_producer!(producer, is_below_level, output)
            } else {
                let mut producer = queue.producer("bench")?;
                time_producer!(producer, is_below_level, output)
            }
        })
    }

    #[cfg(feature = "rust-loggers")]
    fn time_peer(self, output: &Path, cores: Cores) -> Result<f64> {
        use crate::logging::rust_peers;
        let time = match self {
            Self::TracingAppender => rust_peers::time_tracing_appender,
            Self::Inqjet => rust_peers::time_inqjet,
            Self::Ftlog => rust_peers::time_ftlog,
            _ => rust_peers::time_quicklog,
        };
        in_worker(cores, || time(output, cores))
    }

    #[cfg(not(feature = "rust-loggers"))]
    fn time_peer(self, _: &Path, _: Cores) -> Result<f64> {
        Err(crate::machine::Missing::error("the benchmark was built without the feature rust-loggers"))
    }
}

pub fn measure(run: &mut Run) {
    let costs = run.take_turns("Rust loggers", Logger::value_variants(), 3, |site, logger| logger.time(site));
    let in_clock_readings = |logger| ratio(costs.median(logger), costs.median(Logger::ClockGettime));
    let caption =
        "A call with `\"request {} took {:.3} ms for {}\"`, pinned, while the other core writes the lines to a file.";
    let mut table = Table::new("Rust loggers", caption, ["Contender", "Nanoseconds", "÷ clock_gettime"]);
    for logger in costs.contenders() {
        table.row(
            name(logger),
            [
                costs.figures(logger).to_string(),
                in_clock_readings(logger).map_or("–".into(), |times| figure(times.value)),
            ],
        );
    }
    print(&table);

    for (logger, what, most) in [
        (Logger::ShmqClock, "clock order", 1.3),
        (Logger::ShmqTicket, "ticket order", 0.6),
        (Logger::ShmqBelowLevel, "below the level", 0.1),
        (Logger::SharedClock, "shared producer, clock order", 1.3),
        (Logger::SharedTicket, "shared producer, ticket order", 0.6),
        (Logger::SharedBelowLevel, "shared producer, below the level", 0.1),
    ] {
        run.targets.judge(format!("Rust macro, {what} ÷ clock_gettime"), Goal::AtMost(most), in_clock_readings(logger));
    }
    for peer in PEERS {
        let share = ratio(costs.median(Logger::ShmqClock), costs.median(peer));
        run.targets.judge(format!("Rust macro, clock order ÷ {}", name(peer)), Goal::Below(1.0), share);
    }
}
