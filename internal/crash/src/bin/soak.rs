//! Kills and pauses producers and shmqd at random, and checks every line of the output file. Some
//! of the producers fork, append from signal handlers and go through one thread after another.
//!
//! `soak [KILLS [SEED]]`

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use shmq_core::Options;
use shmq_crash::process::{Process, actor, sibling, until};
use shmq_crash::scene::{ORDERS, Scene};
use shmq_crash::script::{Checker, Churner};

/// The actor's role in each slot of the soak's processes.
const PRODUCERS: [&str; 8] = ["produce", "produce", "stream", "stream", "stream", "stream", "churn", "churn"];
/// The slot after theirs.
const DAEMON: usize = PRODUCERS.len();
/// How the daemon's reports of ends begin. Any but these would be a false one.
const REPORTS: [&str; 3] =
    ["killed by SIGKILL", "gone without running its exit handlers", "too many producers have ended"];

/// The daemon's output, checked as it grows.
struct Output {
    file: File,
    checked: u64,
    punched: u64,
    chunk: Vec<u8>,
    reports: u64,
}

impl Output {
    fn unchecked(&self) -> u64 {
        self.file.metadata().unwrap().len().checked_sub(self.checked).expect("the output was cut")
    }

    fn check(&mut self, checker: &mut Checker) {
        let end = self.checked + self.unchecked();
        while self.checked < end {
            let len = self.file.read_at(&mut self.chunk, self.checked).unwrap();
            let Some(last) = self.chunk[..len].iter().rposition(|&byte| byte == b'\n') else { break };
            for line in self.chunk[..last].split(|&byte| byte == b'\n') {
                if REPORTS.iter().any(|report| line.starts_with(report.as_bytes())) {
                    self.reports += 1;
                } else {
                    checker.see(line);
                }
            }
            self.checked += last as u64 + 1;
        }
        // Gigabytes go by, so what lies far behind is given back to the file system.
        let old = self.checked.saturating_sub(16 << 20) & !0xf_ffff;
        if old > self.punched {
            let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            fallocate(&self.file, punch, self.punched as _, (old - self.punched) as _).unwrap();
            self.punched = old;
        }
    }
}

fn daemon(queue: &Path, output: &Path, reports_exits: bool) -> Process {
    let mut command = Command::new(sibling("shmqd"));
    command.arg("--queue").arg(queue).arg("--output").arg(output).args(["--format", "raw"]);
    command.args(reports_exits.then_some("--report-exits"));
    let log = OpenOptions::new().create(true).append(true).open(output.with_extension("err")).unwrap();
    Process::start(command.stderr(log))
}

fn soak(mut scene: Scene, kills: u32, reports_exits: bool, random: &mut fastrand::Rng) {
    let path = scene.path.with_extension("log");
    let start = Instant::now();
    let file = OpenOptions::new().read(true).write(true).create_new(true).open(&path).unwrap();
    let mut output = Output { file, checked: 0, punched: 0, chunk: vec![0; 1 << 20], reports: 0 };
    let queue = scene.path.clone();
    let mut writers = 0;
    let mut churners = Vec::new();
    let mut replacement = |slot: usize| {
        if slot == DAEMON {
            return daemon(&queue, &path, reports_exits);
        }
        let role = PRODUCERS[slot];
        let first_writer = writers + 1;
        if role == "churn" {
            churners.push(first_writer);
            writers += Churner::ALL.len() as u32;
        } else {
            writers += 1;
        }
        Process::start(&mut actor(role, &queue, &[&first_writer.to_string()]))
    };
    let mut processes: Vec<Process> = (0..=DAEMON).map(&mut replacement).collect();
    let mut killed = 0;
    let mut daemons_killed = 0;
    let mut paused = 0;
    while killed < kills {
        std::thread::sleep(Duration::from_micros(random.u64(..3000)));
        let slot = if random.u8(..5) == 0 { DAEMON } else { random.usize(..DAEMON) };
        // This fails if the process has ended by itself.
        let is_paused = processes[slot].is_stopped_or_killed();
        match random.u8(..8) {
            0 if !is_paused => {
                processes[slot].signal(Signal::SIGSTOP);
                paused += 1;
            }
            0..4 => processes[slot].signal(Signal::SIGCONT),
            _ => {
                processes.remove(slot).kill_and_wait_for_children();
                processes.insert(slot, replacement(slot));
                killed += 1;
                daemons_killed += u32::from(slot == DAEMON);
            }
        }
        // A daemon that outruns the checking is held back, or the file would fill the memory.
        let is_held = output.unchecked() > 8 << 20 && !processes[DAEMON].is_stopped_or_killed();
        if is_held {
            processes[DAEMON].signal(Signal::SIGSTOP);
        }
        output.check(&mut scene.checker);
        if is_held {
            processes[DAEMON].signal(Signal::SIGCONT);
        }
    }
    for process in processes {
        process.kill_and_wait_for_children();
    }

    // The reports that a daemon makes as it stops leave blocks to the next one.
    for reports_exits in [reports_exits, false] {
        let last = daemon(&queue, &path, reports_exits);
        until("the daemon to deliver the rest and free every lane and block", || {
            let status = scene.status();
            status.consumer == Some(last.0.id())
                && (status.pending, status.lanes_in_use, status.used_bytes) == (0, 0, 0)
        });
        last.signal(Signal::SIGTERM);
        last.output();
    }
    output.check(&mut scene.checker);
    assert_eq!(output.unchecked(), 0, "the output ends in half a line");
    for writer in 1..=writers {
        scene.tally.check(writer, scene.checker.count(writer));
    }
    let status = scene.status();
    let lines = (1..=writers).map(|writer| scene.checker.count(writer)).sum::<u64>() + output.reports;
    assert!(kills < 100 || (output.reports != 0) == reports_exits, "{} reports of ends", output.reports);
    assert_eq!((status.appended, status.delivered, status.dropped, status.damaged), (lines, lines, 0, 0));
    scene.check_room();
    let churned =
        Churner::ALL.map(|who| churners.iter().map(|first| scene.checker.count(first + who as u32)).sum::<u64>());
    assert!(kills < 100 || !churned.contains(&0), "a kind of writer never appended: {churned:?}");
    let [_, handlers, threads, children, child_handlers, child_threads] = churned;
    println!(
        "{} order: {killed} kills ({daemons_killed} of the daemon), {paused} pauses, {lines} records \
         ({} of signal handlers, {threads} of short-lived threads, {} of forked children, {} of ends), {:.0?}: \
         none lost, doubled or torn, and nothing leaked",
        status.order.name(),
        handlers + child_handlers,
        children + child_threads,
        output.reports,
        start.elapsed()
    );
}

fn main() {
    let argument = |at| std::env::args().nth(at).map(|text| text.parse::<u32>().expect("usage: soak [KILLS [SEED]]"));
    let kills = argument(1).unwrap_or(10_000);
    let seed = argument(2).unwrap_or_else(|| fastrand::u32(..));
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed.into());
    for order in ORDERS.into_iter().chain([shmq_core::Order::Quick]) {
        for reports_exits in [false, true] {
            soak(Scene::new(Options::new().size(2 << 20).order(order)), kills.div_ceil(6), reports_exits, &mut random);
        }
    }
}
