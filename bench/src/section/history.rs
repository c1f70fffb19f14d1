//! What a history costs a file sink, and how fast `shmq logs` reads one.

use crate::logging::corpus::Corpus;
use crate::logging::journal::Journal;
use crate::logging::logger::{Inlet, Route, Tuning};
use crate::machine::cores::{Cores, Placement, on};
use crate::machine::program::{Program, run as run_to_end};
use crate::machine::scratch::Scratch;
use crate::report::{Goal, Series, Table, ratio};
use crate::run::{Run, Site, print};
use crate::trial::stream::Stream;
use anyhow::{Context, Result, bail, ensure};
use shmq_core::{Inspector, Options};
use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

const SMALL_MIB: usize = 64;
const LARGE_MIB: usize = 10 * SMALL_MIB;
const TAIL_LINES: usize = 10;
/// One run of `logs -n` is too short to time alone.
const TAIL_RUNS: usize = 41;
const SEARCHED_LINES: usize = 240_000;
/// A word in any case, and a phrase in its own, for real lines and for generated ones.
const REAL_PATTERNS: [&str; 2] = ["exception", r"Failed password for \w+ from"];
const GENERATED_PATTERNS: [&str; 2] = ["in 250 ms", r"GET /\w+\.html"];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Setting {
    FileAlone,
    FileWithHistory,
    SmallHistory,
    LargeHistory,
    ShmqLogs,
    Journalctl,
}

/// The lines of all logs, over and over.
fn endless_lines(corpus: &Corpus) -> impl Iterator<Item = &str> + Clone {
    corpus.logs.iter().flatten().map(String::as_str).cycle()
}

/// A queue whose lines are all in its history. Its daemon has gone.
struct History {
    scratch: Scratch,
    sent: usize,
}

impl History {
    fn fill<'a>(site: &Site, mebibytes: usize, lines: impl Iterator<Item = &'a str>) -> Result<Self> {
        let scratch = Scratch::new()?;
        let queue = scratch.join("queue");
        let configuration = scratch.join("shmqd.toml");
        let mut client = Inlet::create_queue(&scratch, &Options::new())?.connect(0)?;
        fs::write(&configuration, format!("[queue.bench]\npath = {queue:?}\nhistory = '{mebibytes}MiB'\n"))?;
        let mut command = Command::new(site.built("shmqd")?);
        command.arg("--config").arg(configuration).env_remove("NOTIFY_SOCKET");
        let mut daemon = Program::start(&mut command, Cores::new(Placement::Unpinned)?.consumer)?;
        let inspector = Inspector::open(queue)?;
        let mut sent = 0;
        for line in lines {
            client.send(line)?;
            sent += 1;
            // A send would wait for good if the daemon had failed.
            if sent % 20_000 == 1 {
                daemon.wait_for("the queue to empty", |_| Ok(inspector.status()?.pending == 0))?;
            }
        }
        daemon.wait_for("the queue to empty", |_| Ok(inspector.status()?.pending == 0))?;
        Ok(Self { scratch, sent })
    }

    /// With more text than fits, so that its oldest lines have been discarded.
    fn overfill(site: &Site, mebibytes: usize) -> Result<Self> {
        let mut bytes = 0;
        let lines = endless_lines(&site.corpus).take_while(|line| {
            bytes += line.len();
            bytes <= mebibytes << 20
        });
        Self::fill(site, mebibytes, lines)
    }

    fn logs(&self, site: &Site) -> Result<Command> {
        let mut command = Command::new(site.built("shmq")?);
        command.arg("logs").arg(self.scratch.join("queue")).args(["--format", "raw"]);
        Ok(command)
    }
}

/// The milliseconds from a program's start to its end, on one core, and what it printed.
fn timed(command: &mut Command) -> Result<(f64, String)> {
    let scratch = Scratch::new()?;
    command.stdout(File::create_new(scratch.join("output"))?);
    let taken = on(&Cores::new(Placement::Pinned)?.consumer, || {
        let start = Instant::now();
        run_to_end(command)?;
        Ok(start.elapsed())
    })?;
    Ok((taken.as_secs_f64() * 1e3, fs::read_to_string(scratch.join("output"))?))
}

fn lines_a_second(site: &Site, setting: Setting, window: Duration) -> Result<f64> {
    let cores = Cores::new(Placement::Pinned)?;
    if setting == Setting::FileAlone {
        return Stream::start(site, Route::ShmqdText, Tuning::Rate, cores)?.flood(&site.corpus, cores, window);
    }
    let mut stream = Stream::start_with_options(site, &["--history", &format!("{SMALL_MIB}MiB")], cores)?;
    let rate = stream.flood(&site.corpus, cores, window)?;
    // The history must have kept up with the file.
    let Inlet::Queue(queue) = &stream.inlet else { bail!("shmqd has no queue") };
    let mut newest = Command::new(site.built("shmq")?);
    let (_, shown) = timed(newest.arg("logs").arg(queue).args(["-n", &TAIL_LINES.to_string()]))?;
    ensure!(
        shown.lines().count() == TAIL_LINES && stream.ends_with(&shown)?,
        "the history does not end as the file does"
    );
    Ok(rate)
}

fn measure_cost(run: &mut Run, table: &mut Table) {
    let window = run.window(300);
    let settings = [Setting::FileAlone, Setting::FileWithHistory];
    let rates =
        run.take_turns("history", &settings, 5, |site, setting| Ok(lines_a_second(site, setting, window)? / 1e6));
    for (setting, label) in settings.into_iter().zip(["alone".into(), format!("with a history of {SMALL_MIB} MiB")]) {
        table.row(format!("A file {label}, millions of lines a second"), [rates.figures(setting)]);
    }
    let share = ratio(rates.median(Setting::FileWithHistory), rates.median(Setting::FileAlone));
    run.targets.judge("A file with a history ÷ alone", Goal::AtLeast(0.75), share);
}

fn tail_milliseconds(site: &Site, history: &History) -> Result<f64> {
    let last_lines = endless_lines(&site.corpus).skip(history.sent - TAIL_LINES).take(TAIL_LINES);
    let wanted: String = last_lines.flat_map(|line| [line, "\n"]).collect();
    let once = |_| {
        let (taken, shown) = timed(history.logs(site)?.args(["-n", &TAIL_LINES.to_string()]))?;
        ensure!(shown == wanted, "these are not the last {TAIL_LINES} lines: {shown}");
        Ok(taken)
    };
    Ok((0..TAIL_RUNS).map(once).collect::<Result<Series>>()?.median().context("nothing was timed")?.value)
}

fn measure_tail(run: &mut Run, table: &mut Table) {
    let settings = [Setting::SmallHistory, Setting::LargeHistory];
    if run.chosen(&settings).is_empty() {
        return;
    }
    let filled =
        History::overfill(&run.site, SMALL_MIB).and_then(|small| Ok((small, History::overfill(&run.site, LARGE_MIB)?)));
    let times = run.attempt("filling histories", filled).map(|(small, large)| {
        run.take_turns("logs -n", &settings, 5, |site, setting| {
            tail_milliseconds(site, if setting == Setting::SmallHistory { &small } else { &large })
        })
    });
    let [small, large] = settings.map(|setting| times.as_ref().map(|times| times.figures(setting)).unwrap_or_default());
    let growth = ratio(large.median(), small.median());
    run.targets.judge(format!("logs -n {TAIL_LINES}: ten times the history ÷ once"), Goal::AtMost(1.25), growth);
    for (mebibytes, series) in [(SMALL_MIB, small), (LARGE_MIB, large)] {
        table.row(format!("`logs -n {TAIL_LINES}` on a full history of {mebibytes} MiB, ms"), [series]);
    }
}

/// The same lines in a history and in a journal.
struct Haystacks {
    history: History,
    journal: Journal,
}

impl Haystacks {
    fn fill(site: &Site) -> Result<Self> {
        let lines = endless_lines(&site.corpus).take(SEARCHED_LINES);
        let mebibytes = lines.clone().map(|line| 2 * (line.len() + 32)).sum::<usize>().div_ceil(1 << 20);
        Ok(Self { journal: Journal::write(lines.clone())?, history: History::fill(site, mebibytes, lines)? })
    }

    /// The milliseconds that it took, and the lines found.
    fn search(&self, site: &Site, setting: Setting, pattern: &str) -> Result<(f64, String)> {
        let mut command =
            if setting == Setting::Journalctl { self.journal.reader()? } else { self.history.logs(site)? };
        timed(command.args(["--grep", pattern]))
    }
}

fn measure_grep(run: &mut Run, table: &mut Table) {
    let settings = [Setting::ShmqLogs, Setting::Journalctl];
    if run.chosen(&settings).is_empty() {
        return;
    }
    let filled = Haystacks::fill(&run.site);
    let haystacks = run.attempt("filling a history and a journal", filled);
    for pattern in if run.site.corpus.is_real() { REAL_PATTERNS } else { GENERATED_PATTERNS } {
        let mut first_found = None;
        let times = haystacks.as_ref().map(|haystacks| {
            run.take_turns(&format!("--grep {pattern}"), &settings, 5, |site, setting| {
                let (taken, found) = haystacks.search(site, setting, pattern)?;
                let wanted = first_found.get_or_insert_with(|| found.clone());
                ensure!(found == *wanted, "it found other lines than the first search did");
                Ok(taken)
            })
        });
        let [shmq, journalctl] =
            settings.map(|setting| times.as_ref().map(|times| times.figures(setting)).unwrap_or_default());
        let lead = ratio(journalctl.median(), shmq.median());
        run.targets.judge(format!("`--grep '{pattern}'`: journalctl ÷ shmq logs"), Goal::AtLeast(5.0), lead);
        let found = first_found.unwrap_or_default().lines().count();
        for (program, series) in [("shmq logs", shmq), ("journalctl", journalctl)] {
            table.row(format!("`{program} --grep '{pattern}'`, {found} of {SEARCHED_LINES} lines, ms"), [series]);
        }
    }
}

pub fn measure(run: &mut Run) {
    let caption = format!("Pinned. {}. A command is timed from its start to its end.", run.site.corpus.describe());
    let mut table = Table::new("History", &caption, ["Measure", "Figure"]);
    if !run.chosen(&[Setting::FileAlone, Setting::FileWithHistory]).is_empty() {
        measure_cost(run, &mut table);
    }
    measure_tail(run, &mut table);
    measure_grep(run, &mut table);
    print(&table);
}
