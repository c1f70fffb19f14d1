//! `top`, on a pseudo-terminal.

use nix::sys::signal::Signal;
use shmq_core::internal::HistoryWriter;
use shmq_core::{Level, Limit, Order};

use crate::rig::{HOSTILE, Rig, assert_has, flood, line_with, wait_until};
use crate::terminal::Terminal;

pub fn is_above(screen: &str, upper: &str, lower: &str) -> bool {
    screen.find(upper).zip(screen.find(lower)).is_some_and(|(upper, lower)| upper < lower)
}

fn started(rig: &Rig, environment: &[(&str, &str)]) -> Terminal {
    let mut terminal = Terminal::start(rig, "top --interval 50ms", environment);
    terminal.wait_for(|screen| screen.contains("q quit") && !screen.contains("counting the backlog"));
    terminal
}

#[test]
fn it_shows_rates_fill_and_history_and_sorts_the_tags() {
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
            let rate = screen.split_whitespace().skip_while(|&word| word != "steady").nth(1);
            screen.contains(heading) && is_above(screen, upper, lower) && rate.is_some_and(|rate| rate != "0")
        });
    }
    terminal.wait_for(|screen| screen.lines().any(|line| line.starts_with("  ") && line.contains('█')));
    let screen = terminal.wait_for(|screen| screen.contains("q quit"));
    assert_has(&line_with(&screen, "fill "), "█░");
    assert!(terminal.has_colour());
}

#[test]
fn it_follows_queues_as_they_come_fail_and_go() {
    let rig = Rig::new();
    let mut terminal = started(&rig, &[("NO_COLOR", "1")]);
    terminal.wait_for(|screen| screen.contains("no queues in"));
    let _app = rig.queue("app", 64, Order::Clock);
    terminal.wait_for(|screen| screen.contains("> app"));
    terminal.press("d");
    terminal.wait_for(|screen| screen.contains("▼DROP/S"));
    let web = rig.queue("web", 64, Order::Ticket);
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
fn it_fits_every_size_and_scrolls_to_the_last_tag() {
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
    for (rows, columns, last) in [(50, 132, "p29"), (10, 40, "> p29")] {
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
    for (columns, of_queue, of_producer) in [(48, " 0 0 0 12,345", " 0 0 0 12,345"), (32, "% 0 0", "web 0 0")] {
        terminal.resize(24, columns);
        terminal.wait_for(|screen| {
            [("> app", of_queue), ("web", of_producer)]
                .iter()
                .all(|(key, end)| screen.contains(key) && line_with(screen, key).ends_with(end))
        });
    }
}

#[test]
fn it_opens_on_the_queue_in_most_trouble() {
    let rig = Rig::new();
    let [busy, unserved, dropping] = ["busy", "unserved", "dropping"].map(|name| rig.queue(name, 64, Order::Clock));
    let _consumers = [&busy, &dropping].map(|queue| queue.consumer().unwrap());
    let opens_on = |name: &str| started(&rig, &[]).wait_for(|screen| screen.contains(&format!("\n{name} ─")));
    busy.producer("web").unwrap().append_batch(&["x"; 20]).unwrap();
    opens_on("busy");
    unserved.producer("web").unwrap().append(b"x").unwrap();
    opens_on("unserved");
    flood(&mut dropping.producer("web").unwrap());
    opens_on("dropping");
}

#[test]
fn it_folds_threads_and_hides_producers_that_have_gone_unless_asked() {
    let ((rig, queue), pid) = (Rig::with_queue(256), std::process::id());
    let in_thread = || std::thread::scope(|scope| scope.spawn(|| queue.producer("web").unwrap()).join().unwrap());
    let mut threads = [(); 3].map(|()| in_thread());
    threads.iter_mut().for_each(|producer| producer.append(b"x").unwrap());
    rig.write("backup", "done\n");
    rig.ok("send app backup");
    let mut terminal = started(&rig, &[]);
    let mut rows_after = |key: &str, heading: &str, with: &str| {
        terminal.press(key);
        let screen = terminal.wait_for(|screen| screen.contains(heading) && screen.contains(with));
        let below = screen.lines().skip_while(|line| !line.contains("APPENDED")).skip(1);
        let rows = below.take_while(|line| !line.trim().is_empty() && !line.starts_with("latest"));
        rows.map(|row| line_with(row, "")).collect::<Vec<_>>()
    };
    assert_eq!(
        rows_after("", "BYTES/S", "q quit"),
        [format!("> web 0 0 0 3 0 3 {pid}"), "backup 0 0 0 1 0 1 -".into()]
    );
    assert_eq!(rows_after("p", "THREADS", "p tags"), [format!("> {pid} web 0 0 3 0 3 3 alive")]);
    assert_eq!(rows_after("t", "TID", "t tags").len(), 3);
    assert_has(&rows_after("g", "TID", "hide gone")[3], " backup 0 0 1 0 1 gone");
}

#[test]
fn it_shows_the_latest_lines_of_the_chosen_tag() {
    let (rig, queue) = Rig::with_queue(1024);
    let [mut web, mut db] = ["web", "db"].map(|tag| queue.producer(tag).unwrap());
    (0..5000).for_each(|number| web.append(format!("request {number}").as_bytes()).unwrap());
    db.log(Level::Error, HOSTILE, &[("table", b"users")]).unwrap();
    let mut terminal = started(&rig, &[]);
    terminal.resize(24, 132);
    terminal.wait_for(|screen| screen.contains(&"─".repeat(120)));
    terminal.wait_for(|screen| screen.contains("lines of web") && is_above(screen, "request 4998", "request 4999"));
    terminal.wait_for(|screen| screen.contains("no history") && screen.contains("--history"));
    terminal.press("j");
    let screen = terminal.wait_for(|screen| screen.contains("lines of db") && screen.contains("table=users"));
    assert!(!screen.contains("request"));
    assert_has(&line_with(&screen, "table=users"), &format!("Z ERROR [{}] \\x1b]0;owned", std::process::id()));
    assert_eq!(line_with(&screen, "info 5,000"), "error 1 info 5,000");
    db.append(b"and later").unwrap();
    terminal.wait_for(|screen| screen.contains("> db") && is_above(screen, "table=users", "and later"));
    assert!(!String::from_utf8_lossy(&terminal.written).contains(['\x07', '\u{9b}']));
}

#[test]
fn the_latest_lines_come_from_the_history_and_then_from_the_backlog() {
    let (rig, queue) = Rig::with_queue(1024);
    let [mut quiet, mut noisy] = ["quiet", "noisy"].map(|tag| queue.producer(tag).unwrap());
    let (mut consumer, mut history) =
        (queue.consumer().unwrap(), HistoryWriter::create(&queue, 4 << 20, None).unwrap());
    history.attach(&queue).unwrap();
    quiet.append(b"long ago").unwrap();
    for _ in 0..3 {
        flood(&mut noisy);
        let mut batch = consumer.take(Limit::entries(usize::MAX)).unwrap();
        batch.pin();
        history.add(&batch, |_, _, _| {}).unwrap();
        batch.ack();
    }
    quiet.append(b"just now").unwrap();
    let mut terminal = Terminal::start(&rig, "top app --sort backlog", &[]);
    let screen =
        terminal.wait_for(|screen| screen.contains("lines of quiet") && is_above(screen, "long ago", "just now"));
    assert!(!screen.contains("no history") && !screen.contains("fff"), "{screen}");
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
