//! A daemon with next to nothing to do.

use crate::logging::audit::Audit;
use crate::logging::logger::{Client, Route, Tuning};
use crate::machine::cores::{Cores, Placement, on};
use crate::machine::program::Program;
use crate::machine::scratch::Scratch;
use crate::report::{Goal, Series, Table, ratio};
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
const SETTLING: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(10);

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

/// The share of a core in per cent, wake-ups a second, and the median delay after each silence.
fn observe(site: &Site, route: Route, window: Duration) -> Result<[f64; 4]> {
    let cores = Cores::new(Placement::Pinned)?;
    let mut stream = Stream::start(site, route, Tuning::Delay, cores)?;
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

    sleep(SETTLING);
    let start = Instant::now();
    let before = stream.daemon.usage()?;
    sleep(window);
    let after = stream.daemon.usage()?;
    let seconds = start.elapsed().as_secs_f64();
    Audit::new(&site.corpus, false).follow(&mut stream.daemon, &stream.output, &sent, 0..0)?;
    let per_cent = (after.cpu - before.cpu).as_secs_f64() / seconds * 100.0;
    Ok([per_cent, after.wake_ups.saturating_sub(before.wake_ups) as f64 / seconds, delays[0], delays[1]])
}

/// Threads, wake-ups a second and the share of a core in per cent, of a shmqd whose queues have
/// each delivered a line and still have their producer.
fn observe_many(site: &Site, window: Duration) -> Result<[f64; 3]> {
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

    sleep(SETTLING);
    let start = Instant::now();
    let before = daemon.usage()?;
    sleep(window);
    let after = daemon.usage()?;
    let seconds = start.elapsed().as_secs_f64();
    deliver_to_all()?;
    let wake_ups = after.wake_ups.saturating_sub(before.wake_ups) as f64 / seconds;
    Ok([after.threads as f64, wake_ups, (after.cpu - before.cpu).as_secs_f64() / seconds * 100.0])
}

fn measure_many(run: &mut Run) {
    let window = run.window(4000);
    let outcomes = run.take_turns("idle queues", &[Route::ShmqdText], 3, |site, _| observe_many(site, window));
    let series = |column: usize| outcomes.series(Route::ShmqdText, |row| row[column]);
    let caption =
        format!("{IDLE_QUEUES} queues of 256 KiB on the default pool, each with a file and an attached producer.");
    let mut table = Table::new("Idle queues", &caption, ["Daemon", "Threads", "Wake-ups a second", "% of a core"]);
    outcomes.contenders().for_each(|route| table.row(name(route), (0..3).map(series)));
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
    let outcomes = run
        .take_turns("quiet daemon", &[Route::ShmqdText, Route::Rsyslog], 3, |site, route| observe(site, route, window));
    let series = |route, column: usize| outcomes.series(route, |row| row[column]);
    let caption = "One attached producer, pinned. A lone record is timed from its send until the file has grown.";
    let [brief, long] = SILENCES.map(|silence| format!("Lone record after {silence:?}"));
    let header =
        ["Daemon", "Idle, % of a core", "Idle, wake-ups a second", &format!("{brief}, µs"), &format!("{long}, µs")];
    let mut table = Table::new("A quiet daemon", caption, header);
    outcomes.contenders().for_each(|route| table.row(name(route), (0..4).map(|column| series(route, column))));
    print(&table);

    let shmqd = |column| series(Route::ShmqdText, column).median();
    run.targets.judge("Idle shmqd: % of a core", Goal::Below(0.1), shmqd(0));
    run.targets.judge("Idle shmqd: wake-ups a second", Goal::AtMost(2.0), shmqd(1));
    for (column, what) in [(2, brief), (3, long)] {
        let share = ratio(shmqd(column), series(Route::Rsyslog, column).median());
        run.targets.judge(format!("{what}: shmqd ÷ rsyslog"), Goal::AtMost(1.0), share);
    }
}
