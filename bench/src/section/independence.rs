//! What a collector's trouble costs: a file beside one that hangs, and a spool for one that is away.

use crate::logging::logger::{Inlet, Route, Tuning, start_configured_shmqd, start_rsyslog_with};
use crate::machine::cores::{Cores, Placement};
use crate::machine::program::Program;
use crate::machine::scratch::Scratch;
use crate::report::{Goal, Table, ratio};
use crate::run::{Run, Site, print};
use crate::trial::stream::{Stream, flood};
use anyhow::{Context, Result, ensure};
use shmq_core::{Inspector, Options};
use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

const SPOOLS_MIB: [u64; 2] = [64, 640];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Setting {
    FileAlone,
    FileBesideHung,
    Spool,
    RsyslogDiskQueue,
}

/// A port of this machine on which nothing listens.
fn closed_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// shmqd with one sink, which is away and has a spool in `folder`.
fn start_spooling(site: &Site, scratch: &Scratch, folder: &Path, mebibytes: u64, cores: Cores) -> Result<Program> {
    let sink = format!("type = 'syslog'\naddress = 'tcp://127.0.0.1:{}'\nspool = '{mebibytes}MiB'", closed_port()?);
    start_configured_shmqd(&site.built("shmqd")?, scratch, folder, &[sink], cores)
}

/// Waits until the queue is empty, and checks that the spool in `folder` holds all that was sent.
fn check_spool(daemon: &mut Program, scratch: &Scratch, folder: &Path, sent: u64) -> Result<()> {
    let queue = Inspector::open(scratch.join("queue"))?;
    daemon.wait_for("the queue to empty", |_| Ok(queue.status()?.pending == 0))?;
    let spool = std::fs::read_dir(folder)?.next().context("there is no spool")??.path();
    let held = Inspector::open(spool)?.status()?.pending;
    ensure!(held == sent, "{sent} lines were sent, and the spool has {held}");
    Ok(())
}

fn lines_a_second(site: &Site, setting: Setting, window: Duration) -> Result<f64> {
    let cores = Cores::new(Placement::Pinned)?;
    let scratch = Scratch::new()?;
    let folder = site.folder()?;
    match setting {
        Setting::FileAlone => {
            Stream::start(site, Route::ShmqdText, Tuning::Rate, cores)?.flood(&site.corpus, cores, window)
        }
        Setting::FileBesideHung => {
            let never_answers = TcpListener::bind("127.0.0.1:0")?;
            let hung =
                format!("type = 'otlp'\nendpoint = 'http://{}'\nbest_effort = true", never_answers.local_addr()?);
            let mut stream = Stream::start_beside(site, &hung, cores)?;
            let rate = stream.flood(&site.corpus, cores, window);
            drop(never_answers);
            rate
        }
        Setting::Spool => {
            let inlet = Inlet::create_queue(&scratch, &Options::new())?;
            let mut daemon = start_spooling(site, &scratch, folder.path(), 4096, cores)?;
            let queue = Inspector::open(scratch.join("queue"))?;
            let (window, sent) = flood(&inlet, &site.corpus, cores, window, |_| Ok(queue.status()?.delivered))?;
            check_spool(&mut daemon, &scratch, folder.path(), sent.iter().sum())?;
            Ok(window.rate())
        }
        Setting::RsyslogDiskQueue => {
            // Its input writes straight to the disk queue, so a line that the socket has taken is all but there.
            let ruleset = format!(
                r#"ruleset(name="lines" queue.type="Disk" queue.filename="lines" queue.spoolDirectory={:?}
                    queue.size="100000000" queue.maxFileSize="100m" queue.timeoutShutdown="1") {{
                    action(type="omfwd" target="127.0.0.1" port="{}" protocol="tcp" action.resumeRetryCount="-1")
                }}"#,
                folder.path(),
                closed_port()?
            );
            let (_daemon, inlet) = start_rsyslog_with(&scratch, &ruleset, cores)?;
            let (window, _) = flood(&inlet, &site.corpus, cores, window, Ok)?;
            ensure!(std::fs::read_dir(folder.path())?.next().is_some(), "rsyslog has written no disk queue");
            Ok(window.rate())
        }
    }
}

/// The most MiB that shmqd has while it fills three quarters of a spool: its own, and those with its
/// code and the spool's mapped pages.
fn peak_memory(site: &Site, mebibytes: u64) -> Result<[f64; 2]> {
    let scratch = Scratch::new()?;
    let folder = site.folder()?;
    let mut client = Inlet::create_queue(&scratch, &Options::new())?.connect(0)?;
    let mut daemon = start_spooling(site, &scratch, folder.path(), mebibytes, Cores::new(Placement::Unpinned)?)?;
    let mut sent = 0;
    let mut bytes = 0;
    let mut own = 0;
    let mut resident = 0;
    for line in site.corpus.logs.iter().flatten().cycle() {
        if bytes > (mebibytes << 20) / 4 * 3 {
            break;
        }
        client.send(line)?;
        sent += 1;
        bytes += line.len() as u64 + 24;
        if sent % 2048 == 0 {
            own = own.max(daemon.own_bytes()?);
            resident = resident.max(daemon.resident_bytes()?);
        }
    }
    check_spool(&mut daemon, &scratch, folder.path(), sent)?;
    let peaks = [own.max(daemon.own_bytes()?), resident.max(daemon.resident_bytes()?)];
    Ok(peaks.map(|bytes| bytes as f64 / f64::from(1 << 20)))
}

pub fn measure(run: &mut Run) {
    use Setting::*;
    let window = run.window(300);
    let settings = [FileAlone, FileBesideHung, Spool, RsyslogDiskQueue];
    let rates =
        run.take_turns("independence", &settings, 5, |site, setting| Ok(lines_a_second(site, setting, window)? / 1e6));
    let memory = run.take_turns("memory", &[Spool], 3, |site, _| {
        Ok([peak_memory(site, SPOOLS_MIB[0])?, peak_memory(site, SPOOLS_MIB[1])?])
    });
    let [own, resident] = [0, 1].map(|kind| [0, 1].map(|row| memory.series(Spool, |peaks| peaks[row][kind])));

    let caption = format!(
        "Pinned. {}. Memory is a peak: shmqd's own is `RssAnon`, and the resident adds its code and the spool's mapped pages.",
        run.site.corpus.describe()
    );
    let mut table = Table::new("Sinks in trouble", &caption, ["Measure", "Figure"]);
    let labels =
        ["A file alone", "A file beside a hung best-effort collector", "Into a spool", "Into rsyslog's disk queue"];
    for (setting, label) in settings.into_iter().zip(labels) {
        table.row(format!("{label}, millions of lines a second"), [rates.figures(setting)]);
    }
    for (what, peaks) in [("own", &own), ("resident", &resident)] {
        for (size, series) in SPOOLS_MIB.iter().zip(peaks) {
            table.row(format!("shmqd's {what} memory with a spool of {size} MiB, in MiB"), [series]);
        }
    }
    print(&table);

    let share = ratio(rates.median(FileBesideHung), rates.median(FileAlone));
    run.targets.judge("A file beside a hung best-effort sink ÷ alone", Goal::AtLeast(0.8), share);
    let lead = ratio(rates.median(Spool), rates.median(RsyslogDiskQueue));
    let either = [(Goal::AtLeast(2.0), rates.median(Spool)), (Goal::AtLeast(30.0), lead)];
    run.targets.judge_any("Into a spool: millions of lines a second, or ÷ rsyslog's disk queue", &either);
    let growth = ratio(own[1].median(), own[0].median());
    run.targets.judge("shmqd's own memory: ten times the spool ÷ once", Goal::AtMost(1.1), growth);
}
