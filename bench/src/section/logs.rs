//! Log lines from several processes into one file.

use crate::logging::logger::{Route, Tuning};
use crate::machine::cores::{Cores, Placement, on};
use crate::machine::scratch::ready_page_cache;
use crate::record::scramble;
use crate::report::{Goal, Panel, Table, ratio};
use crate::run::{Run, Site, name, print};
use crate::trial::stream::Stream;
use anyhow::Result;
use clap::ValueEnum;
use std::fs::File;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

const WRITE_BYTES: u64 = 256 << 10;

/// One write's worth of shmqd's text, from lines picked all over the corpus.
fn text_sample(site: &Site, cores: Cores) -> Result<Vec<u8>> {
    let mut stream = Stream::start(site, Route::ShmqdText, Tuning::Rate, cores)?;
    let mut client = stream.inlet.connect(0)?;
    let mut sent = 0;
    for log in site.corpus.logs.iter().cycle() {
        let line = &log[scramble(sent) as usize % log.len()];
        client.send(line)?;
        sent += line.len() as u64;
        if sent >= WRITE_BYTES {
            break;
        }
    }
    stream.daemon.wait_for("its file to fill", |_| Ok(stream.output.metadata()?.len() >= WRITE_BYTES))?;
    let mut sample = Vec::new();
    File::open(&stream.output)?.take(WRITE_BYTES).read_to_end(&mut sample)?;
    Ok(sample)
}

/// Lines a second at best, when that sample is written over and over: into one file after another, each in the pages
/// of the last.
fn plain_write(site: &Site, cores: Cores, window: Duration) -> Result<f64> {
    const WRITES_A_FILE: u32 = 512;
    let sample = text_sample(site, cores)?;
    let folder = site.folder()?;
    let write_file = || {
        let mut file = tempfile::tempfile_in(folder.path())?;
        let start = Instant::now();
        (0..WRITES_A_FILE).try_for_each(|_| file.write_all(&sample))?;
        anyhow::Ok(start.elapsed())
    };
    let best = on(&cores.consumer, || {
        let mut best = write_file()?;
        let start = Instant::now();
        while start.elapsed() < window {
            best = best.min(write_file()?);
        }
        Ok(best)
    })?;
    Ok(f64::from(WRITES_A_FILE) * memchr::memchr_iter(b'\n', &sample).count() as f64 / best.as_secs_f64())
}

pub fn measure(run: &mut Run) {
    let window = run.window(300);
    let routes = run.chosen(Route::value_variants());
    if routes.is_empty() {
        return;
    }
    let caption = format!("Millions of lines a second. {}.", run.site.corpus.describe());
    let mut table = Table::new(
        "Log lines into a file",
        &caption,
        ["Placement".into()].into_iter().chain(routes.iter().copied().map(name)),
    );
    for placement in run.placements() {
        let source = if run.site.corpus.is_real() { "Real" } else { "Generated" };
        let label = format!("{source} lines, {}", name(placement));
        let outcomes = run.take_turns(&label, &routes, 5, |site, route| {
            let cores = Cores::new(placement)?;
            ready_page_cache(site.folder()?.path(), 512 << 20)?;
            let rate = match route {
                Route::PlainWrite => plain_write(site, cores, window),
                _ => Stream::start(site, route, Tuning::Rate, cores)?.flood(&site.corpus, cores, window),
            };
            Ok(rate? / 1e6)
        });
        table.row(name(placement), routes.iter().map(|&route| outcomes.figures(route)));
        if placement == Placement::Pinned {
            run.chart.add(
                Panel::new(format!("{source} log lines into a file"), "Millions a second; more is better")
                    .ours("shmqd, text", outcomes.figures(Route::ShmqdText))
                    .ours("shmqd, JSON", outcomes.figures(Route::ShmqdJson))
                    .peer("rsyslog, text", outcomes.figures(Route::Rsyslog)),
            );
        }

        let text = outcomes.median(Route::ShmqdText);
        let [to_rsyslog, to_write] =
            [Route::Rsyslog, Route::PlainWrite].map(|route| ratio(text, outcomes.median(route)));
        run.targets.judge(format!("{label}: text ÷ rsyslog"), Goal::AtLeast(20.0), to_rsyslog);
        let either = [(Goal::AtLeast(50.0), to_rsyslog), (Goal::AtLeast(0.6), to_write)];
        run.targets.judge_any(format!("{label}: text ÷ rsyslog, or ÷ plain-write"), &either);
        run.targets.judge(
            format!("{label}: json ÷ text"),
            Goal::AtLeast(0.5),
            ratio(outcomes.median(Route::ShmqdJson), text),
        );
    }
    print(&table);
}
