//! What one formatted call costs at a real program's pace, beside Quill.

use crate::logging::logger::start_shmqd;
use crate::machine::Missing;
use crate::machine::cores::{Cores, Placement};
use crate::machine::program::{self, find};
use crate::machine::scratch::{Scratch, ready_page_cache};
use crate::outcomes::{Outcomes, Repetition};
use crate::report::{Goal, Panel, Series, Table};
use crate::run::{REPOSITORY, Run, Site, name, print};
use crate::trial::paced::{Caller, Round};
use anyhow::Result;
use clap::ValueEnum;
use shmq_core::{Options, Order, Queue};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Logger {
    Quill,
    QuillSystemClock,
    SnprintfWrite,
    CClock,
    CQuick,
    CppClock,
    CppQuick,
    RustClock,
    RustQuick,
}
use Logger::*;

struct Pace {
    title: &'static str,
    round: Round,
    /// In one repetition, after one that does not count.
    rounds: usize,
    /// The first bursts of a round do not count, since the caller and its daemon have just been stopped.
    settling: usize,
}

const fn round(calls: u32, bursts: u32, milliseconds: u64) -> Round {
    Round { calls, bursts, pause: Duration::from_millis(milliseconds) }
}

const LONE: Pace = Pace { title: "One call every 10 ms", round: round(1, 7, 10), rounds: 17, settling: 1 };
const SMALL: Pace = Pace { title: "Bursts of 20", round: round(20, 30, 1), rounds: 20, settling: 5 };
const LARGE: Pace = Pace { title: "Bursts of 10,000", round: round(10_000, 5, 10), rounds: 10, settling: 1 };
/// So many lines fit in a default queue.
const FLOOD: Pace = Pace { title: "Into a file", round: round(200_000, 2, 0), rounds: 3, settling: 0 };

/// About as many as a line has.
const LINE_BYTES: usize = 100;

/// Nanoseconds a call.
struct Figures {
    p50: f64,
    p99: f64,
    until_written: f64,
}

impl Logger {
    fn order(self) -> Option<Order> {
        match self {
            CClock | CppClock | RustClock => Some(Order::Clock),
            CQuick | CppQuick | RustQuick => Some(Order::Quick),
            Quill | QuillSystemClock | SnprintfWrite => None,
        }
    }

    /// Builds its caller in `folder`, unless that is this program.
    fn build(self, site: &Site, folder: &Path) -> Result<PathBuf> {
        let call = match self {
            RustClock | RustQuick => return Ok(std::env::current_exe()?),
            Quill => "-DCALL_QUILL=Tsc",
            QuillSystemClock => "-DCALL_QUILL=System",
            SnprintfWrite => "-DCALL_WRITE",
            CClock | CQuick => "-DCALL_MACRO",
            CppClock | CppQuick => "-DCALL_CPP",
        };
        let compiler = || {
            let mut compiler = Command::new(find("c++", "g++")?);
            compiler.current_dir(REPOSITORY).args(["-std=c++20", "-O2", "-Wall", "-Wextra", "-Werror", "-Iinclude"]);
            compiler.args(site.quill.iter().flat_map(|prefix| ["-isystem".into(), prefix.join("include")]));
            anyhow::Ok(compiler)
        };
        if matches!(self, Quill | QuillSystemClock) {
            program::run(compiler()?.args(["-E", "-o/dev/null", "-include", "quill/Backend.h", "-xc++", "/dev/null"]))
                .map_err(|_| {
                    Missing::error("Quill is missing; install conda-forge's quill, and give its prefix with --quill")
                })?;
        }
        let (mut compiler, caller) = (compiler()?, folder.join(name(self)));
        compiler.args([call, "bench/c/paced.cpp", "-pthread", "-o"]).arg(&caller);
        if self.order().is_some() {
            let library = site.built("libshmq.so")?;
            compiler.arg(&library).args(["-Xlinker", "-rpath", "-Xlinker"]).args(library.parent());
        }
        program::run(&mut compiler).map(|()| caller)
    }

    fn start(self, site: &Site, program: &Path, scratch: &Scratch, output: &Path) -> Result<Caller> {
        let cores = Cores::new(Placement::Pinned)?;
        let queue = scratch.join("queue");
        let start_daemon = |order| {
            Queue::create(&queue, &Options::new().order(order))?;
            start_shmqd(&site.built("shmqd")?, scratch, output, "text", cores)
        };
        let daemon = self.order().map(start_daemon).transpose()?;
        let mut command = Command::new(program);
        match self {
            RustClock | RustQuick => command.arg("--paced-caller").arg(&queue),
            _ => command.arg(output).arg(cores.consumer_number().to_string()).env("SHMQ_QUEUE", &queue),
        };
        Caller::start(command, daemon, cores)
    }
}

/// One repetition: new processes, which take turns in short rounds.
fn take_turns(site: &Site, built: &[(Logger, PathBuf)], pace: &Pace) -> Result<Vec<Figures>> {
    let folder = site.folder()?;
    let output = |logger| folder.path().join(name(logger));
    let scratches = built.iter().map(|_| Scratch::new()).collect::<Result<Vec<_>>>()?;
    let mut callers = Vec::new();
    for ((logger, program), scratch) in built.iter().zip(&scratches) {
        let mut caller = logger.start(site, program, scratch, &output(*logger))?;
        caller.run(pace.round)?;
        callers.push((caller, Vec::new(), Vec::new()));
    }
    for _ in 0..pace.rounds {
        for (caller, bursts, rounds) in &mut callers {
            ready_page_cache(folder.path(), 2 * LINE_BYTES * (pace.round.calls * pace.round.bursts) as usize)?;
            let times = caller.run(pace.round)?;
            bursts.extend_from_slice(&times.bursts[pace.settling..]);
            rounds.push(times.until_written);
        }
    }
    let mut figures = Vec::new();
    for ((logger, _), (caller, mut bursts, rounds)) in built.iter().zip(callers) {
        caller.finish(&output(*logger))?;
        bursts.sort_by(f64::total_cmp);
        let percentile = |rank: usize| bursts[(bursts.len() * rank).div_ceil(100) - 1];
        let until_written = rounds.iter().sum::<f64>() / rounds.len() as f64;
        figures.push(Figures { p50: percentile(50), p99: percentile(99), until_written });
    }
    Ok(figures)
}

fn measure_pace(run: &mut Run, built: &[(Logger, PathBuf)], pace: &Pace) -> Outcomes<Logger, Figures> {
    let mut outcomes: Vec<_> = built.iter().map(|&(logger, _)| (logger, Vec::new())).collect();
    for _ in 0..run.repetitions(5) {
        let repetition = run.undisturbed(|site| take_turns(site, built, pace));
        let Some(Repetition { outcome, is_disturbed }) = run.attempt(pace.title, repetition) else { break };
        for ((_, so_far), outcome) in outcomes.iter_mut().zip(outcome) {
            so_far.push(Repetition { outcome, is_disturbed });
        }
    }
    Outcomes(outcomes)
}

/// The ratio within each repetition, where a slow spell of the host has hit both.
fn ratios(outcomes: &Outcomes<Logger, Figures>, above: Logger, below: Logger, figure: fn(&Figures) -> f64) -> Series {
    outcomes.of(above).zip(outcomes.of(below)).map(|(above, below)| figure(above) / figure(below)).collect()
}

pub fn measure(run: &mut Run) {
    let Some(folder) = run.attempt("pace", run.site.folder()) else { return };
    let chosen = run.chosen(Logger::value_variants());
    let build = |&logger: &Logger| Some((logger, run.attempt(&name(logger), logger.build(&run.site, folder.path()))?));
    let built: Vec<_> = chosen.iter().filter_map(build).collect();
    let paces = [LONE, SMALL, LARGE].map(|pace| (pace.title, measure_pace(run, &built, &pace)));
    let flood = measure_pace(run, &built, &FLOOD);
    let [p50, p99]: [fn(&Figures) -> f64; 2] = [|all| all.p50, |all| all.p99];

    let caption = "Nanoseconds a call of `\"request {} took {:.3f} ms for {}\"`, pinned, while the other core writes the \
                   lines to a file. The last column has millions of lines a second, from one flooding thread until all are written.";
    let titles = paces.iter().flat_map(|(title, _)| [format!("{title}: p50"), "p99".into()]);
    let header = ["Contender".into()].into_iter().chain(titles).chain([FLOOD.title.into()]);
    let mut table = Table::new("A call at a program's pace", caption, header);
    for logger in chosen {
        let calls = paces.iter().flat_map(|(_, outcomes)| [p50, p99].map(|figure| outcomes.series(logger, figure)));
        table.row(name(logger), calls.chain([flood.series(logger, |all| 1e3 / all.until_written)]));
    }
    print(&table);

    let [(_, lone), (_, small), _] = &paces;
    run.chart.add(
        Panel::new("One log call every 10 ms, from C++", "Nanoseconds; fewer is better")
            .ours("shmq", lone.series(CppClock, p50))
            .peer("Quill", lone.series(Quill, p50))
            .peer("snprintf and write", lone.series(SnprintfWrite, p50)),
    );
    let mut judge = |title: &str, outcomes, above, below, figure, goal| {
        let what = format!("{title}: {} ÷ {}", name(above), name(below));
        run.targets.judge(what, goal, ratios(outcomes, above, below, figure).median());
    };
    for logger in [CClock, CQuick, CppClock, CppQuick, RustClock, RustQuick] {
        judge(LONE.title, lone, logger, SnprintfWrite, p50, Goal::AtMost(0.1));
        judge(LONE.title, lone, logger, Quill, p50, Goal::AtMost(2.5));
    }
    for (title, outcomes) in &paces[1..] {
        judge(title, outcomes, RustQuick, Quill, p50, Goal::AtMost(1.1));
        judge(title, outcomes, CppQuick, Quill, p50, Goal::AtMost(1.4));
        for logger in [RustClock, CppClock] {
            judge(title, outcomes, logger, QuillSystemClock, p50, Goal::AtMost(1.15));
        }
    }
    for logger in [RustQuick, CppQuick] {
        judge("Bursts of 20, p99", small, logger, Quill, p99, Goal::AtMost(2.0));
    }
    for logger in [CClock, CppClock, RustClock] {
        judge("Lines a second into a file", &flood, logger, Quill, |all| 1.0 / all.until_written, Goal::AtLeast(4.0));
    }
}
