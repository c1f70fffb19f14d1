//! The layout for reading, its colours, and local times.

use shmq_core::Level;
use vt100::Color;

use crate::filters::{BERLIN, peek_in};
use crate::rig::{HOSTILE, Rig, assert_harmless, assert_has, flood};
use crate::terminal::Terminal;

const FORGED: &str = "2026-01-02T03:04:05.678901Z ERROR db[1]: forged";

fn ended_on_terminal(rig: &Rig, words: &str, environment: &[(&str, &str)]) -> Terminal {
    let mut terminal = Terminal::start(rig, words, environment);
    assert_eq!(terminal.finish(), Some(0));
    terminal
}

#[test]
fn further_lines_are_indented_under_the_first_and_its_fields() {
    let (rig, queue) = Rig::with_queue(256);
    let mut producer = queue.producer("web").unwrap();
    producer.set_pid(7);
    producer.log(Level::Error, "failed\r\n\tat Shop.buy\n\nend\n", &[("stack", b"a\nb"), ("user", b"ann b")]).unwrap();
    let shown = rig.ok("peek app --pretty");
    let wanted = "ERROR web[7]: failed user=\"ann b\"\n  |     at Shop.buy\n  | \n  | end\n  stack=\n  | a\n  | b\n";
    assert_eq!(shown.split_once(' ').unwrap().1, wanted);
    assert_eq!(rig.ok("peek app --pretty --plain"), rig.ok("peek app"));
}

#[test]
fn one_line_entries_read_as_in_the_text_format() {
    let (rig, queue) = Rig::with_queue(64);
    let mut producer = queue.producer("web\x1b").unwrap();
    producer.log(Level::Notice, b"caf\xe9 \r\x07", &[("a key", b"")]).unwrap();
    producer.log(Level::Debug, "", &[]).unwrap();
    flood(&mut producer);
    let without_times = |text: String| text.lines().map(|line| line[27..].to_owned()).collect::<Vec<_>>();
    assert_eq!(without_times(rig.ok("peek app --pretty")), without_times(rig.ok("peek app")));
}

#[test]
fn nothing_in_a_record_reaches_the_first_column() {
    let (rig, queue) = Rig::with_queue(256);
    let mut producer = queue.producer("web").unwrap();
    producer.set_pid(7);
    // With these the terminal would itself carry the rest over to its first column.
    let (to_the_edge, wide) = (" ".repeat(80 - 41), "語".repeat(38));
    let message = format!("{to_the_edge}{FORGED}\n{FORGED}\r{FORGED}\n{wide}{FORGED}\n{HOSTILE}\u{2028}\u{85}{FORGED}");
    producer.log(Level::Info, message, &[(FORGED, format!("\n{FORGED}").as_bytes())]).unwrap();
    let mut terminal = ended_on_terminal(&rig, "peek app --pretty", &[("NO_COLOR", "1")]);
    let screen = terminal.screen();
    let unindented: Vec<_> = screen.lines().skip(1).filter(|row| !row.is_empty() && !row.starts_with("  ")).collect();
    assert!(matches!(unindented[..], [row] if row.contains("INFO web[7]:")), "{screen}");
    assert_eq!(screen.matches("forged").count(), 8, "{screen}");
    assert_harmless(&String::from_utf8_lossy(&terminal.written).replace("\r\n", "\n"));
}

#[test]
fn levels_have_colour_only_where_it_is_wanted() {
    let (rig, queue) = Rig::with_queue(256);
    let mut producer = queue.producer("web").unwrap();
    producer.log(Level::Error, "a", &[]).unwrap();
    producer.log(Level::Warning, "b\nc", &[]).unwrap();
    let terminal = ended_on_terminal(&rig, "peek app --pretty", &[]);
    let colour_at = |row, column| terminal.emulator.screen().cell(row, column).unwrap().fgcolor();
    assert_eq!([colour_at(1, 28), colour_at(2, 28), colour_at(1, 34)], [Color::Idx(1), Color::Idx(3), Color::Default]);

    for (words, variable) in [("", ("NO_COLOR", "1")), ("", ("TERM", "dumb")), (" --color never", ("TERM", "xterm"))] {
        let mut terminal = ended_on_terminal(&rig, &format!("peek app --pretty{words}"), &[variable]);
        assert!(!terminal.written.contains(&0x1b));
        assert_has(&terminal.screen(), "\n  | c");
    }
    assert_has(&rig.ok("peek app --color always"), "\x1b[31mERROR\x1b[0m");
}

#[test]
fn peek_and_drain_print_on_a_terminal_what_they_print_to_a_file() {
    let (rig, queue) = Rig::with_queue(256);
    queue.producer("web").unwrap().log(Level::Error, "a\n\tb ".repeat(30), &[]).unwrap();
    let in_file = rig.ok("peek app").replace('\n', "\r\n");
    for words in ["peek app", "drain app"] {
        assert_eq!(String::from_utf8_lossy(&ended_on_terminal(&rig, words, &[]).written), in_file);
    }
}

#[test]
fn local_times_have_their_offset_in_every_entry() {
    let (rig, queue) = Rig::with_queue(64);
    flood(&mut queue.producer("web").unwrap());
    for layout in ["--plain", "--pretty"] {
        let shown = peek_in(&rig, "NST3:30", &["--local", layout]).stdout;
        assert_has(&shown, " LOSS ");
        assert!(shown.lines().all(|line| &line[26..33] == "-03:30 "), "{shown}");
    }
}

#[test]
fn a_terminal_is_told_when_a_local_time_chooses_among_times_shown_in_utc() {
    let (rig, _queue) = Rig::with_queue(64);
    let said = |words: &str, zone| ended_on_terminal(&rig, words, &[("TZ", zone)]).screen().replace('\n', "");
    assert_has(&said("peek app --since 2020-01-02T09:30", BERLIN), "local time, 2020-01-02T08:30:00Z in UTC");
    assert_eq!(said("peek app --since 2020-01-02T09:30 --local", BERLIN), "before");
    assert_eq!(said("peek app --since 2020-01-02T09:30", "UTC0"), "before");
    assert_has(&said("peek app --since 2500-01-01", "UTC0"), "is still to come");
}
