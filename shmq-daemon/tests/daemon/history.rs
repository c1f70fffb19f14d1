//! A queue's history: the newest records of every level, each once, whatever happens to the daemon.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::sys::signal::Signal;
use shmq_core::internal::LogReader;
use shmq_core::{Entry, Inspector, Level, Limit, Options, Order, Queue};
use shmq_figures::metrics::Sample;
use shmq_figures::sink_table::{SinkFigures, State};

use crate::site::{Load, Site, append, assert_same, deliver, eventually, file_sink, numbers};

/// A line for each entry that `reader` has just now.
pub fn read_on(reader: &mut LogReader) -> String {
    let line = |entry: Entry<'_>| match entry {
        Entry::Record(record) => format!("{}\n", String::from_utf8_lossy(record.message())),
        Entry::Loss(loss) => format!("{} {}\n", loss.cause().name(), loss.count()),
    };
    std::iter::from_fn(|| reader.next_page().unwrap())
        .map(|page| page.entries().map(line).collect::<String>())
        .collect()
}

fn logs(site: &Site, queue: &str) -> String {
    read_on(&mut LogReader::open(site.path(queue)).unwrap())
}

pub fn follower(site: &Site) -> LogReader {
    let mut reader = LogReader::open(site.path("app")).unwrap();
    reader.follow();
    reader
}

pub fn with_history(site: &Site, size: &str, sinks: &str) -> Command {
    site.configure(format!("[queue.app]\nsize = '1MiB'\nhistory = '{size}'\n{sinks}"))
}

pub fn sink_figures(site: &Site, name: &str) -> SinkFigures {
    let sinks = Sample::of(&Inspector::open(site.path("app")).unwrap()).unwrap().sinks;
    sinks.into_iter().find(|sink| sink.name.starts_with(name)).unwrap_or_else(|| panic!("no sink {name}"))
}

pub fn first_number(text: &str) -> usize {
    text.lines().next().unwrap().parse().unwrap()
}

#[test]
fn it_has_every_level_whatever_the_sinks_take_and_reads_with_the_daemon_down_and_from_a_copy() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_history(&site, "1MiB", &file_sink("app", "log", "level = 'info'")));
    producer.log(Level::Debug, "detail", &[]).unwrap();
    deliver(&mut producer, 0..3);
    drop(daemon);
    append(&mut producer, 3..5);
    assert_eq!((site.read("log"), logs(&site, "app")), (numbers(0..3), "detail\n".to_owned() + &numbers(0..5)));

    for (from, to) in [("app", "copy"), ("app.history", "copy.history"), ("app.history", "alone.history")] {
        fs::copy(site.path(from), site.path(to)).unwrap();
    }
    assert_eq!(logs(&site, "copy"), logs(&site, "app"));
    assert_eq!(logs(&site, "alone.history"), "detail\n".to_owned() + &numbers(0..3));
    Queue::remove_by_force(site.path("app")).unwrap();
    assert_eq!(site.names("app"), [""; 0]);
}

#[test]
fn a_queue_without_a_sink_keeps_the_newest_and_fills_nearly_all_of_its_history() {
    for (size, bytes) in [("64KiB", 40 << 10), ("4MiB", 3800 << 10)] {
        let site = Site::default();
        let mut producer = site.producer("app");
        let _daemon = site.start(&mut with_history(&site, size, ""));
        deliver(&mut producer, 0..400_000);
        let kept = logs(&site, "app");
        assert_same(&kept, &numbers(first_number(&kept)..400_000));
        assert!(kept.lines().count() * 24 >= bytes, "{size} holds {} records", kept.lines().count());
        assert_eq!(sink_figures(&site, "history").delivered, 400_000);
    }
}

#[test]
fn a_kill_at_each_step_leaves_each_record_once_before_the_restart_and_after_it() {
    let points = ["history-begun", "history-step", "history-added", "pinned", "commit", "publish", "committed"];
    for (fault, order) in points
        .iter()
        .flat_map(|point| (1..=2).map(move |nth| format!("{point}:kill:{nth}")))
        .zip([Order::Clock, Order::Ticket, Order::Clock].into_iter().cycle())
    {
        let site = Site::default();
        let queue = Queue::create(site.path("app"), &Options::new().size(1 << 20).order(order)).unwrap();
        let mut producers = ["one", "two"].map(|tag| queue.producer(tag).unwrap());
        for start in (0..12_000).step_by(100) {
            append(&mut producers[start / 100 % 2], start..start + 100);
        }
        let mut shmqd = with_history(&site, "2MiB", &file_sink("app", "log", ""));
        assert_eq!(site.spawn(shmqd.env("SHMQ_FAULT", &fault)).wait().signal(), Some(9), "{fault}");
        assert_same(&logs(&site, "app"), &numbers(0..12_000));
        site.start(shmqd.env_remove("SHMQ_FAULT")).stop();
        assert_same(&logs(&site, "app.history"), &numbers(0..12_000));
        assert_same(&site.read("log"), &numbers(0..12_000));
    }
}

#[test]
fn a_kill_while_the_oldest_are_discarded_leaks_no_room() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut shmqd = with_history(&site, "128KiB", "");
    for (round, point) in ["free", "history-discarded", "claim", "grown"].iter().cycle().take(12).enumerate() {
        append(&mut producer, round * 10_000..(round + 1) * 10_000);
        assert_eq!(site.spawn(shmqd.env("SHMQ_FAULT", format!("{point}:kill:2"))).wait().signal(), Some(9), "{point}");
        site.start(shmqd.env_remove("SHMQ_FAULT")).stop();
        let kept = logs(&site, "app");
        assert_same(&kept, &numbers(first_number(&kept)..(round + 1) * 10_000));
        assert!(kept.lines().count() > 3500, "{point}: {} records", kept.lines().count());
    }
}

#[test]
fn readers_and_a_follower_see_no_gap_and_no_repeat_while_the_daemon_is_killed_under_load() {
    for order in [Order::Clock, Order::Ticket] {
        let site = Site::default();
        let queue = Queue::create(site.path("app"), &Options::new().size(1 << 20).order(order)).unwrap();
        let mut shmqd = with_history(&site, "64MiB", &file_sink("app", "log", "level = 'error'"));
        site.start(&mut shmqd).stop();
        let (mut follower, mut followed) = (follower(&site), String::new());
        let loads = ["a", "b"].map(|prefix| (prefix, Load::on(queue.producer(prefix).unwrap(), prefix)));
        let of = |text: &str, prefix| -> String {
            text.lines().filter_map(|line| line.strip_prefix(prefix)).map(|number| format!("{number}\n")).collect()
        };
        for _ in 0..4 {
            let daemon = site.start(&mut shmqd);
            let (goal, whole) = (followed.len() + 20_000, logs(&site, "app"));
            eventually("more has been followed", || {
                followed += &read_on(&mut follower);
                followed.len() > goal
            });
            drop(daemon);
            followed += &read_on(&mut follower);
            assert_same(&of(&whole, "a"), &numbers(0..of(&whole, "a").lines().count()));
        }
        let counts = loads.map(|(prefix, load)| (prefix, load.finish()));
        site.start(&mut shmqd).stop();
        followed += &read_on(&mut follower);
        for (prefix, count) in counts {
            assert_same(&of(&followed, prefix), &numbers(0..count));
        }
    }
}

#[test]
fn a_failing_sink_hides_nothing_and_its_recovery_repeats_nothing() {
    let site = Site::default();
    symlink("/dev/full", site.path("log")).unwrap();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_history(&site, "4MiB", &file_sink("app", "log", "")));
    let mut follower = follower(&site);
    append(&mut producer, 0..10);
    daemon.wait_for("is failing");
    append(&mut producer, 10..20);
    let accepted =
        20 + (20..).take_while(|number: &usize| producer.append(number.to_string().as_bytes()).is_ok()).count();
    let expected = numbers(0..accepted) + "dropped 1\n";
    assert_same(&logs(&site, "app"), &expected);
    assert_same(&read_on(&mut follower), &expected);

    producer.append(b"refused").unwrap_err();
    fs::remove_file(site.path("log")).unwrap();
    deliver(&mut producer, 0..1);
    assert_eq!(read_on(&mut follower), "dropped 1\n0\n");
}

#[test]
fn a_follower_that_falls_behind_is_told_how_many_records_it_missed() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let _daemon = site.start(&mut with_history(&site, "128KiB", ""));
    let mut follower = follower(&site);
    deliver(&mut producer, 0..10);
    assert_eq!(read_on(&mut follower), numbers(0..10));
    deliver(&mut producer, 10..100_000);
    let text = read_on(&mut follower);
    let (report, rest) = text.split_once('\n').unwrap();
    assert_eq!(report, format!("missed {}", first_number(rest) - 10));
    assert_same(rest, &numbers(first_number(rest)..100_000));
}

#[test]
fn what_another_consumer_takes_is_reported_as_missed() {
    let site = Site::default();
    let mut producer = site.producer("app");
    append(&mut producer, 0..2);
    site.start(&mut with_history(&site, "1MiB", "")).stop();
    append(&mut producer, 2..9);
    site.queue("app").consumer().unwrap().take(Limit::entries(4)).unwrap().ack();
    assert_eq!(logs(&site, "app"), "0\n1\nmissed 4\n6\n7\n8\n");
    assert!(site.start(&mut site.shmqd("--queue app")).stop().contains("a history that is no longer added to"));
    append(&mut producer, 9..10);
    site.start(&mut site.shmqd("--queue app --history 1MiB")).stop();
    assert_eq!(logs(&site, "app"), "0\n1\nmissed 7\n9\n");
}

#[test]
fn a_reload_resizes_it_with_its_records_and_removes_it() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_history(&site, "1MiB", ""));
    let mut follower = follower(&site);
    deliver(&mut producer, 0..20_000);
    for (size, bytes) in [("2MiB", 2 << 20), ("128KiB", 128 << 10)] {
        with_history(&site, size, "");
        daemon.reload();
        eventually("it has the new size", || site.path("app.history").metadata().unwrap().len() == bytes);
        let kept = logs(&site, "app");
        assert_same(&kept, &numbers(if size == "2MiB" { 0 } else { first_number(&kept) }..20_000));
    }
    deliver(&mut producer, 20_000..20_010);
    assert_same(&read_on(&mut follower), &numbers(0..20_010));
    site.configure(file_sink("app", "log", ""));
    daemon.reload();
    eventually("it is removed", || !site.path("app.history").exists());
}

#[test]
fn a_record_that_is_larger_than_the_history_allows_is_cut_there_alone() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let _daemon = site.start(&mut with_history(&site, "64KiB", &file_sink("app", "log", "")));
    producer.append("€".repeat(70_000).as_bytes()).unwrap();
    deliver(&mut producer, 0..1);
    let kept = logs(&site, "app");
    assert_eq!(kept.trim_start_matches('€'), " [cut from a record of 210000 bytes to fit the history]\n0\n");
    assert_eq!((kept.len() > 4000, site.read("log").len()), (true, 210_003));
}

#[test]
fn it_follows_the_mode_of_its_queue() {
    let site = Site::default();
    Queue::create(site.path("app"), &Options::new().size(1 << 20).mode(0o664)).unwrap();
    let _daemon = site.start(&mut with_history(&site, "1MiB", ""));
    let mode = || site.path("app.history").metadata().unwrap().mode() & 0o777;
    assert_eq!(mode(), 0o664);
    fs::set_permissions(site.path("app"), fs::Permissions::from_mode(0o600)).unwrap();
    eventually("the history is private too", || mode() == 0o600);
    fs::set_permissions(site.path("app.history"), fs::Permissions::from_mode(0o644)).unwrap();
    eventually("the history is private again", || mode() == 0o600);
}

#[test]
fn a_file_in_its_place_is_left_alone_and_the_records_go_on_or_wait() {
    let planters: [fn(&Site); 3] = [
        |site| fs::write(site.path("app.history"), "ls\ncd\n").unwrap(),
        |site| drop(site.queue("app.history")),
        |site| symlink("elsewhere.history", site.path("app.history")).unwrap(),
    ];
    for (plant, has_sink) in planters.into_iter().zip([true, false, true]) {
        let site = Site::default();
        site.start(&mut site.shmqd("--queue elsewhere --size 1MiB --history 1MiB")).stop();
        plant(&site);
        let before = fs::read(site.path("app.history")).unwrap();
        let mut producer = site.producer("app");
        append(&mut producer, 0..5);
        let daemon = site.start(&mut with_history(&site, "1MiB", &file_sink("app", "log", "").repeat(has_sink.into())));
        daemon.wait_for("its history cannot be kept");
        assert_eq!(sink_figures(&site, "history").state, State::Failing);
        if has_sink {
            eventually("the sink has them", || site.read("log") == numbers(0..5));
            assert_eq!(sink_figures(&site, "history").missed, 5);
        }
        assert!(fs::read(site.path("app.history")).unwrap() == before);
        fs::remove_file(site.path("app.history")).unwrap();
        eventually("there is a history", || sink_figures(&site, "history").state == State::Ok);
        deliver(&mut producer, 5..6);
        assert_eq!(logs(&site, "app"), numbers(if has_sink { 5 } else { 0 }..6));
    }
}

#[test]
fn one_that_is_truncated_or_removed_is_made_anew_and_holds_up_no_sink() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_history(&site, "1MiB", &file_sink("app", "log", "")));
    for (round, len) in [Some(0), Some(8192), None].into_iter().enumerate() {
        let old = fs::File::options().write(true).open(site.path("app.history")).unwrap();
        len.map_or_else(|| fs::remove_file(site.path("app.history")), |len| old.set_len(len)).unwrap();
        deliver(&mut producer, 2 * round..2 * round + 1);
        let is_new = |found: fs::Metadata| found.ino() != old.metadata().unwrap().ino();
        eventually("there is a new one", || site.path("app.history").metadata().is_ok_and(is_new));
        deliver(&mut producer, 2 * round + 1..2 * round + 2);
        assert!(logs(&site, "app").ends_with(&format!("{}\n", 2 * round + 1)));
    }
    daemon.signal(Signal::SIGTERM);
    assert_eq!(site.read("log"), numbers(0..6));
}

#[test]
fn a_removed_queue_and_its_successor_share_it() {
    let site = Site::default();
    let mut old = site.producer("app");
    let daemon = site.start(&mut with_history(&site, "1MiB", ""));
    deliver(&mut old, 0..2);
    fs::remove_file(site.path("app")).unwrap();
    daemon.wait_for("was removed");
    eventually("there is a new queue", || site.path("app").exists());
    deliver(&mut site.producer("app"), 2..4);
    deliver(&mut old, 4..6);
    assert_eq!(logs(&site, "app"), numbers(0..6));
}
