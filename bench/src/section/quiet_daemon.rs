//! A daemon with next to nothing to do.

use crate::logging::audit::Audit;
use crate::logging::logger::{Client, Route, Tuning};
use crate::machine::cores::{Cores, Placement, on};
use crate::machine::program::Program;
use crate::machine::scratch::Scratch;
use crate::report::{Estimate, Goal, Series, Table, ratio};
use crate::run::{Run, Site, name, print};
use crate::trial::stream::Stream;
use anyhow::{Result, ensure};
use shmq_core::{Options, Queue};
use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The silences before a lone record: one that a daemon may nap through, and one that it sleeps in.
const SILENCES: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(200)];
const LONE_RECORDS: usize = 7;
const IDLE_QUEUES: usize = 200;
/// Longer than shmqd lingers.
const SETTLING: Duration = Duration::from_secs(6);
const AFTER_RECORD: Duration = Duration::from_secs(1);
const MAX_DELAY_MICROS: f64 = 10_000.0;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Daemon {
    ShmqdText,
    /// With `--max-delay 0s`.
    ShmqdNoDelay,
    Rsyslog,
}

/// The share of a core in per cent and the wake-ups a second, over the next `window`.
fn activity(daemon: &Program, window: Duration) -> Result<[f64; 2]> {
    let start = Instant::now();
    let before = daemon.usage()?;
    sleep(window);
    let after = daemon.usage()?;
    let seconds = start.elapsed().as_secs_f64();
    Ok([(after.cpu - before.cpu).as_secs_f64() * 100.0, after.wake_ups.saturating_sub(before.wake_ups) as f64]
        .map(|sum| sum / seconds))
}

/// Microseconds from the start of a send until the file has grown.
fn delay(stream: &Stream, client: &mut Client, line: &str) -> Result<f64> {
    let before = stream.written();
    let start = Instant::now();
    client.send(line)?;
    while stream.written() == before {
        ensure!(start.elapsed() < PATIENCE, "a line did not reach the file in {PATIENCE:?}");
    }
    Ok(start.elapsed().as_secs_f64() * 1e6)
}

/// Its activity when idle, the median delay after each silence, and its activity just after a record.
fn observe(site: &Site, daemon: Daemon, window: Duration) -> Result<[f64; 6]> {
    let cores = Cores::new(Placement::Pinned)?;
    let mut stream = match daemon {
        Daemon::ShmqdText => Stream::start_with_options(site, &[], cores),
        Daemon::ShmqdNoDelay => Stream::start_with_options(site, &["--max-delay", "0s"], cores),
        Daemon::Rsyslog => Stream::start(site, Route::Rsyslog, Tuning::Delay, cores),
    }?;
    let mut client = stream.inlet.connect(0)?;
    let mut sent = vec![0; site.corpus.logs.len()];
    let mut lone_record = |silence| {
        let log = &site.corpus.logs[0];
        let line = &log[sent[0] as usize % log.len()];
        sent[0] += 1;
        sleep(silence);
        delay(&stream, &mut client, line)
    };
    let mut delays = [0.0; 2];
    on(&cores.producers, || {
        lone_record(Duration::ZERO)?;
        for (delay, silence) in delays.iter_mut().zip(SILENCES) {
            let series = (0..LONE_RECORDS).map(|_| lone_record(silence)).collect::<Result<Series>>()?;
            *delay = series.median().map_or(0.0, |median| median.value);
        }
        Ok(())
    })?;

    let lingering = activity(&stream.daemon, AFTER_RECORD)?;
    sleep(if daemon == Daemon::ShmqdText { SETTLING - AFTER_RECORD } else { Duration::ZERO });
    let idle = activity(&stream.daemon, window)?;
    Audit::new(&site.corpus, false).follow(&mut stream.daemon, &stream.output, &sent, 0..0)?;
    Ok([idle[0], idle[1], delays[0], delays[1], lingering[0], lingering[1]])
}

/// Threads, wake-ups a second and the share of a core in per cent, of a shmqd whose queues have
/// each delivered a line and still have their producer. Then the share just after those lines.
fn observe_many(site: &Site, window: Duration) -> Result<[f64; 4]> {
    let scratch = Scratch::new()?;
    let mut tables = String::new();
    let mut producers = Vec::new();
    for number in 0..IDLE_QUEUES {
        let path = scratch.join(&format!("q{number}"));
        producers.push(Queue::create(&path, &Options::new().size(256 << 10))?.producer("bench")?);
        tables += &format!("[queue.q{number}]\npath = {path:?}\nsize = '256KiB'\n");
        tables += &format!("[[queue.q{number}.sink]]\ntype = 'file'\npath = 'q{number}.log'\n");
    }
    let configuration = scratch.join("shmqd.toml");
    fs::write(&configuration, format!("log_level = 'warning'\n{tables}"))?;
    let mut command = Command::new(site.built("shmqd")?);
    command.arg("--config").arg(configuration).env_remove("NOTIFY_SOCKET");
    let daemon = Program::start(&mut command, Cores::new(Placement::Unpinned)?.consumer)?;
    let mut deliver_to_all = || {
        for producer in &mut producers {
            producer.append(b"a line")?;
            ensure!(producer.flush(Some(PATIENCE)), "a line was not delivered in {PATIENCE:?}");
        }
        Ok(())
    };
    deliver_to_all()?;

    let [lingering, _] = activity(&daemon, AFTER_RECORD)?;
    sleep(SETTLING - AFTER_RECORD);
    let [per_cent, wake_ups] = activity(&daemon, window)?;
    let threads = daemon.usage()?.threads as f64;
    deliver_to_all()?;
    Ok([threads, wake_ups, per_cent, lingering])
}

fn measure_many(run: &mut Run) {
    let window = run.window(4000);
    let outcomes = run.take_turns("idle queues", &[Route::ShmqdText], 3, |site, _| observe_many(site, window));
    let series = |column: usize| outcomes.series(Route::ShmqdText, |row| row[column]);
    let caption =
        format!("{IDLE_QUEUES} queues of 256 KiB on the default pool, each with a file and an attached producer.");
    let mut table = Table::new(
        "Idle queues",
        &caption,
        ["Daemon", "Threads", "Wake-ups a second", "% of a core", "In the second after a record, % of a core"],
    );
    outcomes.contenders().for_each(|route| table.row(name(route), (0..4).map(series)));
    print(&table);

    run.targets.judge(format!("{IDLE_QUEUES} idle queues: threads"), Goal::AtMost(16.0), series(0).median());
    run.targets.judge(format!("{IDLE_QUEUES} idle queues: wake-ups a second"), Goal::AtMost(2.0), series(1).median());
}

pub fn measure(run: &mut Run) {
    measure_one(run);
    measure_many(run);
}

fn measure_one(run: &mut Run) {
    let window = run.window(3000);
    let all = clap::ValueEnum::value_variants();
    let outcomes = run.take_turns("quiet daemon", all, 3, |site, daemon| observe(site, daemon, window));
    let series = |route, column: usize| outcomes.series(route, |row| row[column]);
    let caption = "One attached producer, pinned. A lone record is timed from its send until the file has grown.";
    let [brief, long] = SILENCES.map(|silence| format!("Lone record after {silence:?}"));
    let header = [
        "Daemon",
        "Idle, % of a core",
        "Idle, wake-ups a second",
        &format!("{brief}, µs"),
        &format!("{long}, µs"),
        "In the second after a record, % of a core",
        "wake-ups",
    ];
    let mut table = Table::new("A quiet daemon", caption, header);
    outcomes.contenders().for_each(|route| table.row(name(route), (0..6).map(|column| series(route, column))));
    print(&table);

    let shmqd = |column| series(Daemon::ShmqdText, column).median();
    run.targets.judge("Idle shmqd: % of a core", Goal::Below(0.1), shmqd(0));
    run.targets.judge("Idle shmqd: wake-ups a second", Goal::AtMost(2.0), shmqd(1));
    for (column, what) in [(2, brief), (3, long)] {
        let share = ratio(shmqd(column), Some(Estimate::exactly(MAX_DELAY_MICROS)));
        run.targets.judge(format!("{what}: shmqd ÷ max_delay"), Goal::AtMost(1.0), share);
        let share = ratio(series(Daemon::ShmqdNoDelay, column).median(), series(Daemon::Rsyslog, column).median());
        run.targets.judge(format!("{what}: shmqd-no-delay ÷ rsyslog"), Goal::AtMost(1.0), share);
    }
}
