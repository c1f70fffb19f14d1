//! `logs` and `top` on a backlog that is far larger than their memory.

use std::process::Command;

use shmq_core::{Order, Queue};

use crate::logs::{Keeper, append, lines};
use crate::rig::{Process, Rig, SHMQ, wait_until};
use crate::terminal::Terminal;

const RECORDS: usize = 1_500_000;

fn with_backlog() -> (Rig, Queue) {
    let rig = Rig::new();
    let queue = rig.queue("app", 64 << 10, Order::Clock);
    append(&queue, 0..RECORDS);
    (rig, queue)
}

/// `shmq logs app` with 16 MiB for its heap. The limit leaves out what is mapped of the queue.
fn logs_in_little_memory(rig: &Rig, flags: &str) -> Process {
    let script = format!("ulimit -d 16384 && exec \"$0\" logs ./app --format raw {flags}");
    Process::start(Command::new("sh").args(["-c", &script, SHMQ]).current_dir(rig.path("")), None)
}

#[test]
fn logs_needs_little_memory_whatever_it_is_asked_for() {
    let (rig, _queue) = with_backlog();
    let cases = [
        ("-n 10", lines(RECORDS - 10..RECORDS)),
        ("", lines(0..RECORDS)),
        // One wanted record in each page of the backlog.
        ("-n 200 --grep 0000$", lines((10_000..RECORDS).step_by(10_000))),
    ];
    for (flags, expected) in cases {
        let ended = logs_in_little_memory(&rig, flags).finish();
        assert_eq!(ended.status, Some(0), "{flags}: {}", ended.stderr);
        assert!(ended.stdout == expected, "{flags}");
    }
}

#[test]
fn a_follower_repeats_nothing_when_the_history_takes_a_large_backlog() {
    for (flags, first) in [("-f", RECORDS - 10), ("-f -n all", 0)] {
        let (rig, queue) = with_backlog();
        let mut keeper = Keeper::of(&queue, 1024);
        let follower = logs_in_little_memory(&rig, flags);
        let has_shown = |number: usize| follower.stdout().ends_with(&format!("\n{number}\n"));
        wait_until("the backlog is shown", || has_shown(RECORDS - 1) || !follower.stderr().is_empty());
        assert_eq!(follower.stderr(), "");
        keeper.catch_up();
        append(&queue, RECORDS..RECORDS + 1);
        wait_until("the new record is shown", || has_shown(RECORDS));
        assert!(follower.terminate().stdout == lines(first..=RECORDS), "{flags}");
    }
}

#[test]
fn top_draws_before_it_has_counted_a_backlog_and_then_shows_its_tags_and_lines() {
    let (rig, _queue) = with_backlog();
    let mut terminal = Terminal::start(&rig, "top app", &[]);
    let last = format!("] {}", RECORDS - 1);
    terminal.wait_for(|screen| screen.contains("latest lines of web") && screen.contains(&last));
    let written = String::from_utf8_lossy(&terminal.written);
    assert!(written.find("counting").is_some_and(|counting| Some(counting) < written.find("latest")));
    terminal.press("q");
    assert_eq!(terminal.finish(), Some(0));
}
