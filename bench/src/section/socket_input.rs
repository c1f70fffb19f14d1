//! Syslog datagrams from several processes, through a Unix socket into one file.

use crate::logging::audit::Audit;
use crate::logging::logger::{Inlet, Route, Tuning};
use crate::machine::cores::Cores;
use crate::machine::crew::Crew;
use crate::machine::program::Program;
use crate::machine::scratch::Scratch;
use crate::machine::shared::Counters;
use crate::report::{Goal, Table, ratio};
use crate::run::{Run, Site, name, print};
use crate::trial::stream::{Stream, flood};
use anyhow::Result;
use clap::ValueEnum;
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg};
use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// As many datagrams as shmqd takes in one call.
const BATCH: usize = 32;
const BUFFER: usize = 4160;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Receiver {
    ShmqdListen,
    Rsyslog,
    /// It counts the datagrams, and neither asks who sent them nor reads them.
    BareRecvmmsg,
}

fn shmqd(site: &Site, cores: Cores, window: Duration) -> Result<f64> {
    let scratch = Scratch::new()?;
    let folder = site.folder()?;
    let socket = scratch.join("socket");
    let output = folder.path().join("log");
    let mut command = Command::new(site.built("shmqd")?);
    command.arg("--queue").arg(scratch.join("queue")).arg("--output").arg(&output).arg("--listen").arg(&socket);
    let mut daemon = Program::start(command.env_remove("NOTIFY_SOCKET"), cores.consumer)?;
    daemon.wait_for("its socket and its file", |_| Ok(socket.exists() && output.exists()))?;
    let (window, sent) = flood(&Inlet::Socket(socket), &site.corpus, cores, window, |_| Ok(output.metadata()?.len()))?;
    let audit = Audit::new(&site.corpus, false).with_fields(format!(" facility=user uid={}", nix::unistd::getuid()));
    Ok(audit.follow(&mut daemon, &output, &sent, window.from..window.to)? as f64 / window.seconds)
}

fn bare_recvmmsg(site: &Site, cores: Cores, window: Duration) -> Result<f64> {
    let scratch = Scratch::new()?;
    let received = Counters::new(1)?;
    let path = scratch.join("socket");
    let socket = UnixDatagram::bind(&path)?;
    let mut crew = Crew::default();
    crew.fork(&cores.consumer, || {
        let mut buffers = [[0; BUFFER]; BATCH];
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
        loop {
            let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
            let batch = recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::MSG_WAITFORONE, None)?;
            received[0].fetch_add(batch.count() as u64, Relaxed);
        }
    })?;
    let (window, sent) = flood(&Inlet::Socket(path), &site.corpus, cores, window, |_| Ok(received.sum()))?;
    crew.wait_for("every datagram", || received.sum() == sent.iter().sum::<u64>())?;
    Ok(window.rate())
}

pub fn measure(run: &mut Run) {
    let window = run.window(300);
    let receivers = run.chosen(Receiver::value_variants());
    if receivers.is_empty() {
        return;
    }
    let backlog = std::fs::read_to_string("/proc/sys/net/unix/max_dgram_qlen").unwrap_or_else(|_| "unknown".into());
    let caption = format!(
        "Millions of datagrams a second. {}. `net.unix.max_dgram_qlen` is {}.",
        run.site.corpus.describe(),
        backlog.trim()
    );
    let columns = ["Placement".into()].into_iter().chain(receivers.iter().copied().map(name));
    let mut table = Table::new("A syslog socket into a file", &caption, columns);
    for placement in run.placements() {
        let label = format!("Socket input, {}", name(placement));
        let outcomes = run.take_turns(&label, &receivers, 3, |site, receiver| {
            let cores = Cores::new(placement)?;
            let rate = match receiver {
                Receiver::ShmqdListen => shmqd(site, cores, window),
                Receiver::Rsyslog => {
                    Stream::start(site, Route::Rsyslog, Tuning::Rate, cores)?.flood(&site.corpus, cores, window)
                }
                Receiver::BareRecvmmsg => bare_recvmmsg(site, cores, window),
            };
            Ok(rate? / 1e6)
        });
        table.row(name(placement), receivers.iter().map(|&receiver| outcomes.figures(receiver)));

        let over = |other| ratio(outcomes.median(Receiver::ShmqdListen), outcomes.median(other));
        let either =
            [(Goal::AtLeast(3.0), over(Receiver::Rsyslog)), (Goal::AtLeast(0.8), over(Receiver::BareRecvmmsg))];
        run.targets.judge_any(format!("{label}: shmqd ÷ rsyslog, or ÷ bare-recvmmsg"), &either);
    }
    print(&table);
}
