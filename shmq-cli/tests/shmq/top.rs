//! `top`, on a pseudo-terminal.

use nix::sys::signal::Signal;
use shmq_core::Order;

use crate::rig::{HOSTILE, Rig, assert_has, flood, line_with, wait_until};
use crate::terminal::Terminal;

fn is_above(screen: &str, upper: &str, lower: &str) -> bool {
    screen.find(upper).zip(screen.find(lower)).is_some_and(|(upper, lower)| upper < lower)
}

fn started(rig: &Rig, environment: &[(&str, &str)]) -> Terminal {
    let mut terminal = Terminal::start(rig, "top --interval 50ms", environment);
    terminal.wait_for(|screen| screen.contains("scroll"));
    terminal
}

#[test]
fn it_shows_rates_fill_and_history_and_sorts_the_producers() {
    let (rig, queue) = Rig::with_queue(4096);
    let [mut steady, mut noisy] = ["steady", "noisy"].map(|tag| queue.producer(tag).unwrap());
    flood(&mut noisy);
    let mut terminal = started(&rig, &[]);
    for (key, heading, upper, lower) in [
        ("", "▼IN/S", "steady", "noisy"),
        ("d", "▼DROP/S", "noisy", "steady"),
        ("r", "▼IN/S", "steady", "noisy"),
        ("b", "▼BACKLOG", "noisy", "steady"),
    ] {
        terminal.press(key);
        terminal.wait_for(|screen| {
            let _ = steady.append(b"");
            let rate =
                screen.lines().find(|line| line.contains("steady")).and_then(|line| line.split_whitespace().nth(2));
            screen.contains(heading) && is_above(screen, upper, lower) && rate.is_some_and(|rate| rate != "0")
        });
    }
    terminal.wait_for(|screen| screen.lines().any(|line| line.starts_with("  ") && line.contains('█')));
    let screen = terminal.wait_for(|screen| screen.contains("scroll"));
    assert_has(&line_with(&screen, "fill "), "█░");
    assert!(terminal.has_colour());
}

#[test]
fn it_follows_queues_as_they_come_fail_and_go() {
    let rig = Rig::new();
    let mut terminal = started(&rig, &[("NO_COLOR", "1")]);
    terminal.wait_for(|screen| screen.contains("no queues in"));
    let (_app, web) = (rig.queue("app", 64, Order::Clock), rig.queue("web", 64, Order::Ticket));
    let (_producer, mut consumer) = (web.producer(HOSTILE).unwrap(), web.consumer().unwrap());
    consumer.set_status(HOSTILE);
    terminal.wait_for(|screen| screen.contains("> app") && screen.contains("failing"));
    terminal.press("\t");
    terminal.wait_for(|screen| screen.contains("> web") && screen.contains("error: \\x1b]0;owned"));
    crate::sinks::add_sinks(&web);
    let screen = terminal.wait_for(|screen| screen.contains("1,234"));
    assert_eq!(line_with(&screen, "/a.log"), "file /a.log 7 1,234 5 6 ok");
    assert!(!terminal.has_colour() && !String::from_utf8_lossy(&terminal.written).contains(['\x07', '\u{9b}']));
    rig.ok("rm web --force");
    terminal.wait_for(|screen| screen.contains("> app") && !screen.contains("web"));
}

#[test]
fn it_fits_every_size_and_scrolls_to_the_last_producer() {
    let (rig, queue) = Rig::with_queue(1024);
    let _producers: Vec<_> = (0..30).map(|number| queue.producer(format!("p{number:02}")).unwrap()).collect();
    let mut terminal = started(&rig, &[]);
    assert!(!terminal.screen().contains("p29"));
    terminal.press(&"\x1b[6~".repeat(9));
    terminal.wait_for(|screen| screen.contains("p29") && !screen.contains("p00"));
    for (rows, columns) in [(1, 1), (0, 0), (2, 200), (100, 3), (5, 20)] {
        let before = terminal.written.len();
        terminal.resize_unseen(rows, columns);
        wait_until("it redraws", || {
            terminal.screen();
            terminal.written[before..].windows(4).any(|bytes| bytes == b"\x1b[2J")
        });
    }
    for (rows, columns, last) in [(50, 132, "p29"), (10, 40, "PID")] {
        terminal.resize(rows, columns);
        terminal.wait_for(|screen| {
            let rule = screen.lines().find(|line| line.starts_with("app ─"));
            rule.is_some_and(|rule| rule.chars().count() == usize::from(columns))
                && screen.contains(last)
                && screen.lines().nth(usize::from(rows) - 1).is_some_and(|line| line.starts_with("q quit"))
        });
    }
}

#[test]
fn a_narrow_terminal_shows_a_figure_whole_or_not_at_all() {
    let (rig, queue) = Rig::with_queue(1024);
    let mut producer = queue.producer("web").unwrap();
    (0..12_345).for_each(|_| producer.append(b"").unwrap());
    let mut terminal = started(&rig, &[]);
    for (columns, of_queue, of_producer) in [(48, " 0 0 0 12,345", " 0 0 12,345"), (32, "% 0 0", "web 0 0")] {
        terminal.resize(24, columns);
        terminal.wait_for(|screen| {
            [("> app", of_queue), ("web", of_producer)]
                .iter()
                .all(|(key, end)| screen.contains(key) && line_with(screen, key).ends_with(end))
        });
    }
}

#[test]
fn a_key_or_a_signal_gives_the_terminal_back_as_it_was() {
    let (rig, _queue) = Rig::with_queue(64);
    for keys in ["q", "\x03", ""] {
        let mut terminal = started(&rig, &[]);
        assert!(!terminal.is_restored());
        if keys.is_empty() {
            terminal.running.signal(Signal::SIGTERM)
        } else {
            terminal.press(keys)
        }
        assert_eq!(terminal.finish(), Some(0));
        assert!(terminal.is_restored());
        assert_eq!(terminal.screen().trim(), "before");
    }
}

#[test]
fn it_ends_with_its_terminal_and_needs_one() {
    let (rig, _queue) = Rig::with_queue(64);
    assert!(matches!(started(&rig, &[]).hang_up().wait(), Some(0 | 1)));
    assert_has(&rig.fails("top", 1), "needs a terminal");
}
