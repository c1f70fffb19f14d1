//! What one call costs a C program.

use crate::logging::lttng::Recording;
use crate::machine::Missing;
use crate::machine::cores::{Cores, Placement};
use crate::machine::program::{self, find};
use crate::machine::scratch::Scratch;
use crate::report::{Goal, Panel, Table, ratio};
use crate::run::{REPOSITORY, Run, Site, name, print};
use crate::transport::DatagramReceiver;
use crate::trial::burst::{self, Company, MESSAGE};
use anyhow::{Result, ensure};
use clap::ValueEnum;
use shmq_core::{Options, Order, Queue};
use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

/// Two bursts fit in a default queue.
const BURST: usize = 100_000;
/// Nearly as many as one producer may leave in a default queue.
const FILLING_BURST: usize = 300_000;
const DATAGRAM_BURST: usize = 10_000;
const SYSLOG_SOCKET: &str = "/dev/log";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Call {
    ClockGettime,
    ShmqClock,
    ShmqTicket,
    Lttng,
    SyslogPreloaded,
    SyslogLibc,
}

impl Call {
    fn function(self) -> &'static str {
        match self {
            Self::ClockGettime => "`clock_gettime(CLOCK_BOOTTIME)`",
            Self::ShmqClock | Self::ShmqTicket => "`shmq_append` in libshmq.so",
            Self::Lttng => "an LTTng-UST tracepoint",
            Self::SyslogPreloaded => "`syslog` in libshmq-syslog.so",
            Self::SyslogLibc => "`syslog` to a datagram socket",
        }
    }

    /// Builds the caller in `folder`, unless it is there already.
    fn compile(self, site: &Site, folder: &Path) -> Result<PathBuf> {
        let caller = folder.join(name(self));
        if caller.exists() {
            return Ok(caller);
        }
        let mut cc = Command::new(find("cc", "gcc")?);
        cc.current_dir(REPOSITORY)
            .args(["-O2", "-Wall", "-Wextra", "-Werror", "-Iinclude", "-Ibench/c", "bench/c/caller.c", "-o"])
            .arg(&caller);
        match self {
            Self::ClockGettime => cc.arg("-DCALL_CLOCK"),
            Self::SyslogPreloaded | Self::SyslogLibc => cc.arg("-DCALL_SYSLOG"),
            Self::ShmqClock | Self::ShmqTicket => {
                let library = site.built("libshmq.so")?;
                cc.arg("-DCALL_APPEND").arg(&library).args(["-Xlinker", "-rpath", "-Xlinker"]).args(library.parent())
            }
            Self::Lttng => {
                let probe = ["-fsyntax-only", "-include", "lttng/tracepoint.h", "-xc", "/dev/null"];
                program::run(Command::new(cc.get_program()).args(probe)).map_err(|_| {
                    Missing::error("LTTng's headers are missing; install the Debian package liblttng-ust-dev")
                })?;
                cc.args(["-DCALL_TRACEPOINT", "-llttng-ust", "-llttng-ust-common", "-ldl"])
            }
        };
        program::run(&mut cc).map(|()| caller)
    }

    fn time(self, site: &Site, caller: &Path, company: Company) -> Result<f64> {
        match self {
            Self::ClockGettime => burst::time(|| Command::new(caller), company, BURST, |_| Ok(())),
            Self::ShmqClock => into_queue(caller, Order::Clock, None, company),
            Self::ShmqTicket => into_queue(caller, Order::Ticket, None, company),
            Self::Lttng => into_trace(site, caller, company),
            Self::SyslogPreloaded => {
                // Whatever the library cannot append goes on to libc.
                site.namespaces.require_private("/dev")?;
                into_queue(caller, Order::Clock, Some(site.built("libshmq-syslog.so")?), company)
            }
            Self::SyslogLibc => into_socket(site, caller, company),
        }
    }
}

/// A new process fills a new queue that has no consumer, so that it touches each page for the first time.
fn into_untouched_pages(call: Call, caller: &Path) -> Result<f64> {
    let mut command = Command::new(caller);
    if call == Call::ClockGettime {
        return burst::time_first(command, FILLING_BURST);
    }
    let scratch = Scratch::new()?;
    let order = if call == Call::ShmqTicket { Order::Ticket } else { Order::Clock };
    let queue = Queue::create(scratch.join("queue"), &Options::new().order(order))?;
    command.env("SHMQ_QUEUE", queue.path());
    let cost = burst::time_first(command, FILLING_BURST)?;
    burst::collect(&mut queue.consumer()?, FILLING_BURST)?;
    Ok(cost)
}

fn into_queue(caller: &Path, order: Order, preload: Option<PathBuf>, company: Company) -> Result<f64> {
    let scratch = Scratch::new()?;
    let path = scratch.join("queue");
    let mut consumer = Queue::create(&path, &Options::new().order(order))?.consumer()?;
    let command = || {
        let mut command = Command::new(caller);
        command.env("SHMQ_QUEUE", &path).envs(preload.iter().map(|library| ("LD_PRELOAD", library)));
        command
    };
    burst::time(command, company, BURST, |due| burst::collect(&mut consumer, due))
}

fn into_trace(site: &Site, caller: &Path, company: Company) -> Result<f64> {
    let recording = Recording::start(&site.namespaces, Cores::new(Placement::Pinned)?)?;
    let mut sent = 0;
    let count = |due| {
        sent += due;
        Ok(())
    };
    let cost = burst::time(|| recording.traced(caller), company, BURST, count)?;
    let recorded = recording.finish(MESSAGE)?;
    ensure!(recorded == sent, "{sent} events were sent, but {recorded} are in the trace");
    Ok(cost)
}

fn into_socket(site: &Site, caller: &Path, company: Company) -> Result<f64> {
    site.namespaces.require_private("/dev")?;
    let socket = UnixDatagram::bind(SYSLOG_SOCKET)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let mut receiver = DatagramReceiver::new(socket, 256);
    let cost = burst::time(|| Command::new(caller), company, DATAGRAM_BURST, |due| burst::collect(&mut receiver, due));
    fs::remove_file(SYSLOG_SOCKET)?;
    cost
}

pub fn measure(run: &mut Run) {
    let Some(folder) = run.attempt("calls", run.site.folder()) else { return };
    // A socket holds no burst, and LTTng's consumer cannot be held back.
    let (all, held) =
        (Call::value_variants(), &[Call::ClockGettime, Call::ShmqClock, Call::ShmqTicket, Call::SyslogPreloaded][..]);
    let columns = [
        ("Consumer running", Company::Consumer, all),
        ("One caller", Company::Alone, held),
        ("Two callers", Company::Pair, held),
    ];
    let outcomes = columns.map(|(title, company, calls)| {
        run.take_turns(title, calls, 5, |site, call| call.time(site, &call.compile(site, folder.path())?, company))
    });
    let untouched =
        run.take_turns("Untouched pages", &[Call::ClockGettime, Call::ShmqClock, Call::ShmqTicket], 9, |site, call| {
            into_untouched_pages(call, &call.compile(site, folder.path())?)
        });
    let caption = "Nanoseconds a call with a message of 64 bytes, pinned. For one and for two callers the consumer runs between bursts, so that they have a core each. In the last column a new process fills a new queue that has no consumer.";
    let titles = columns.map(|(title, ..)| title);
    let header = ["Contender", "Call"].into_iter().chain(titles).chain(["Untouched pages"]);
    let mut table = Table::new("Calls from C", caption, header);
    for call in run.chosen(all) {
        let cells = outcomes.iter().chain([&untouched]).map(|column| column.figures(call).to_string());
        table.row(name(call), [call.function().to_string()].into_iter().chain(cells));
    }
    print(&table);

    let [running, alone, pair] = &outcomes;
    run.chart.add(
        Panel::new("A log call from C, 64 bytes", "Nanoseconds; fewer is better")
            .ours("shmq, ticket order", running.figures(Call::ShmqTicket))
            .ours("shmq, clock order", running.figures(Call::ShmqClock))
            .peer("LTTng", running.figures(Call::Lttng))
            .peer("syslog to a socket", running.figures(Call::SyslogLibc)),
    );
    let append = running.median(Call::ShmqClock);
    run.targets.judge(
        "C append, clock order ÷ clock_gettime",
        Goal::AtMost(1.5),
        ratio(append, running.median(Call::ClockGettime)),
    );
    run.targets.judge(
        "C append into untouched pages ÷ clock_gettime",
        Goal::AtMost(1.8),
        ratio(untouched.median(Call::ShmqClock), untouched.median(Call::ClockGettime)),
    );
    run.targets.judge(
        "C append, clock order: two callers ÷ one",
        Goal::AtMost(1.2),
        ratio(pair.median(Call::ShmqClock), alone.median(Call::ShmqClock)),
    );
    run.targets.judge(
        "LTTng tracepoint ÷ C append, clock order",
        Goal::AtLeast(3.0),
        ratio(running.median(Call::Lttng), append),
    );
}
