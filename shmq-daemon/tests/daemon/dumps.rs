//! The dump sink.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use shmq_core::{Level, Log, Options, Producer, Queue, WhenFull};
use shmq_figures::sink_table::State;

use crate::history::sink_figures;
use crate::site::{PATIENCE, Site, append, assert_same, deliver, eventually, file_sink, numbers, read};

fn with_dumps(site: &Site, history: &str, keys: &str, other_sinks: &str) -> Command {
    let dump = format!("[[queue.app.sink]]\ntype = 'dump'\npath = 'dumps'\nformat = 'raw'\n{keys}\n");
    site.configure(format!("[queue.app]\nsize = '1MiB'\nhistory = '{history}'\n{dump}{other_sinks}"))
}

fn log(producer: &mut Producer, level: Level, message: &str) {
    producer.append_all([Log::new(level, message)], WhenFull::KeepAfter(PATIENCE)).unwrap();
}

/// The text of each dump, the oldest first.
fn dumps(site: &Site) -> Vec<String> {
    let files = fs::read_dir(site.path("dumps")).into_iter().flatten().map(|file| file.unwrap());
    let mut paths: Vec<_> =
        files.filter(|file| file.file_name().to_string_lossy().starts_with("app-2")).map(|file| file.path()).collect();
    paths.sort();
    paths.iter().map(|path| read(path)).collect()
}

#[track_caller]
fn wait_for_dump_ending(site: &Site, end: &str) -> Vec<String> {
    eventually(&format!("a dump ends with {end:?}"), || dumps(site).last().is_some_and(|dump| dump.ends_with(end)));
    dumps(site)
}

#[test]
fn a_dump_has_the_last_stretch_of_all_processes_and_levels_and_ends_with_its_trigger() {
    let site = Site::default();
    let [mut web, mut db] = ["web", "db"].map(|tag| site.queue("app").producer(tag).unwrap());
    log(&mut web, Level::Info, "too early");
    let early = Instant::now();
    let daemon = site.start(&mut with_dumps(&site, "1MiB", "last = '1s'\ntags = 'web'\nmode = '0604'", ""));
    eventually("the stretch has passed", || early.elapsed() > Duration::from_millis(1100));
    log(&mut db, Level::Error, "not web's");
    log(&mut web, Level::Warning, "not severe enough");
    web.append_all(
        [Log::new(Level::Debug, "detail"), Log::new(Level::Error, "boom"), Log::new(Level::Info, "later")],
        WhenFull::Drop,
    )
    .unwrap();
    daemon.stop();
    assert_eq!(dumps(&site), ["not web's\nnot severe enough\ndetail\nboom\n"]);
    let files: Vec<_> =
        fs::read_dir(site.path("dumps")).unwrap().map(|file| file.unwrap().metadata().unwrap()).collect();
    assert_eq!((files.len(), files[0].mode() & 0o777), (1, 0o604));
    site.start(&mut site.shmqd("--config shmqd.toml")).stop();
    assert_eq!(dumps(&site).len(), 1);
}

#[test]
fn a_flood_after_a_trigger_does_not_take_its_stretch_away() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_dumps(&site, "128KiB", "last = '1h'", ""));
    for (start, trigger) in [(0, "first"), (100_000, "held")] {
        append(&mut producer, start..start + 50_000);
        log(&mut producer, Level::Error, trigger);
        append(&mut producer, start + 50_000..start + 100_000);
    }
    daemon.stop();
    let dumps = dumps(&site);
    assert_eq!(dumps.len(), 2);
    for (dump, (end, trigger)) in dumps.iter().zip([(50_000, "first\n"), (150_000, "held\n")]) {
        // A held trigger keeps a quarter of the history. In batches of one, a record takes over 100 bytes there.
        assert!(dump.lines().count() > 200, "{} lines", dump.lines().count());
        assert_same(dump, &(numbers(end + 1 - dump.lines().count()..end) + trigger));
    }
}

#[test]
fn a_storm_gives_few_dumps_and_its_last_error_is_in_one() {
    let site = Site::default();
    let mut producer = site.producer("app");
    (0..10_000).for_each(|number| log(&mut producer, Level::Error, &number.to_string()));
    let _daemon = site.start(&mut with_dumps(&site, "1MiB", "last = '1s'", ""));
    let dumps = wait_for_dump_ending(&site, "9999\n");
    assert!(dumps.len() <= 4 && dumps[0] == "0\n", "{} dumps", dumps.len());
}

#[test]
fn keep_removes_the_oldest_dumps_of_its_own_queue_and_no_other_file() {
    let site = Site::default();
    let others = ["app-notes.log", "app-x-2020-01-01T00-00-00.000000Z.log", "db-2020-01-01T00-00-00.000000Z.log"];
    fs::create_dir(site.path("dumps")).unwrap();
    others.iter().for_each(|name| fs::write(site.path("dumps").join(name), "").unwrap());
    for round in 0..4 {
        log(&mut site.producer("app"), Level::Critical, &round.to_string());
        site.start(&mut with_dumps(&site, "1MiB", "keep = 2\nlast = '1h'", "")).stop();
    }
    assert_eq!(dumps(&site), [numbers(0..3), numbers(0..4)]);
    assert_eq!(fs::read_dir(site.path("dumps")).unwrap().count(), others.len() + 2);
}

#[test]
fn a_dump_that_cannot_be_written_holds_up_nobody_and_comes_later_even_after_a_kill() {
    for is_killed in [false, true] {
        let site = Site::default();
        fs::write(site.path("dumps"), "").unwrap();
        let mut producer = site.producer("app");
        let mut shmqd = with_dumps(&site, "4MiB", "", &file_sink("app", "log", ""));
        let mut daemon = site.start(&mut shmqd);
        log(&mut producer, Level::Error, "boom");
        daemon.wait_for("its dump waits");
        deliver(&mut producer, 0..50_000);
        assert_same(&site.read("log"), &("boom\n".to_owned() + &numbers(0..50_000)));
        eventually("it shows", || sink_figures(&site, "dump").state == State::Failing);
        if is_killed {
            drop(daemon);
            daemon = site.start(&mut shmqd);
        }
        fs::remove_file(site.path("dumps")).unwrap();
        assert_eq!(wait_for_dump_ending(&site, "boom\n"), ["boom\n"]);
        daemon.stop();
    }
}

#[test]
fn a_dump_that_waits_outlasts_a_resize_of_the_history_and_a_restart() {
    let site = Site::default();
    fs::write(site.path("dumps"), "").unwrap();
    let mut producer = site.producer("app");
    let daemon = site.start(with_dumps(&site, "64KiB", "", "").args(["--stop-timeout", "0s"]));
    deliver(&mut producer, 0..10_000);
    log(&mut producer, Level::Error, "boom");
    daemon.wait_for("its dump waits");
    let mut shmqd = with_dumps(&site, "1MiB", "", "");
    daemon.reload();
    daemon.stop();
    fs::remove_file(site.path("dumps")).unwrap();
    site.start(&mut shmqd).stop();
    assert!(matches!(&dumps(&site)[..], [only] if only.ends_with("9999\nboom\n")));
}

#[test]
fn a_dump_that_the_disk_takes_in_part_does_not_appear() {
    let site = Site::default();
    let mut producer = site.producer("app");
    site.start(&mut with_dumps(&site, "4MiB", "last = '1h'", "")).stop();
    let mut limited = site.command("sh");
    limited.args(["-c", "ulimit -f 100; exec \"$0\" --config shmqd.toml", crate::site::SHMQD]);
    let daemon = site.start(&mut limited);
    append(&mut producer, 0..50_000);
    log(&mut producer, Level::Error, "boom");
    assert!(daemon.stop().contains("is left with a dump that it could not write"));
    assert_eq!(fs::read_dir(site.path("dumps")).unwrap().count(), 0);
    site.start(&mut site.shmqd("--config shmqd.toml")).stop();
    assert_same(&dumps(&site).concat(), &(numbers(0..50_000) + "boom\n"));
}

#[test]
fn an_error_behind_a_failing_sink_gets_its_dump_and_no_second_one() {
    let site = Site::default();
    symlink("/dev/full", site.path("log")).unwrap();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_dumps(&site, "1MiB", "last = '1h'", &file_sink("app", "log", "")));
    append(&mut producer, 0..3);
    daemon.wait_for("is failing");
    log(&mut producer, Level::Error, "boom");
    append(&mut producer, 3..5);
    wait_for_dump_ending(&site, "boom\n");
    fs::remove_file(site.path("log")).unwrap();
    deliver(&mut producer, 5..6);
    daemon.stop();
    assert_eq!(dumps(&site), ["0\n1\n2\nboom\n"]);
}

#[test]
fn a_command_that_fails_or_is_killed_leaves_a_dump_and_one_that_succeeds_none() {
    for (ending, status, expected) in
        [("exit 0", 0, &[][..]), ("exit 3", 3, &["last words\n"]), ("kill -9 $$", 137, &["last words\n"])]
    {
        let site = Site::default();
        let mut shmqd = with_dumps(&site, "1MiB", "", "");
        shmqd.args(["--capture", "--", "sh", "-c", &format!("echo last words; {ending}")]);
        assert_eq!(site.run(&mut shmqd).0, Some(status));
        assert_eq!(dumps(&site), expected);
    }
}

#[test]
fn wrong_keys_are_refused_with_their_cause() {
    let site = Site::default();
    let dump = "[[queue.app.sink]]\ntype = 'dump'\n";
    for (history, keys, cause) in [
        ("", "path = 'd'", "give the queue one"),
        ("history = '1KiB'", "path = 'd'", "64KiB to 1TiB"),
        ("history = true", "path = 'd'", "a size such as"),
        ("history = '1MiB'", "", "missing key `path`"),
        ("history = '1MiB'", "path = '~/d'", "the full path of a folder"),
        ("history = '1MiB'", "path = 'd'\nkeep = 0", "from 1 to"),
        ("history = '1MiB'", "path = 'd'\nlast = '0s'", "no time at all"),
        ("history = '1MiB'", "path = 'd'\nspool = '1GiB'", "unknown key `spool`"),
    ] {
        let (status, messages) =
            site.run(site.configure(format!("[queue.app]\n{history}\n{dump}{keys}")).arg("--check"));
        assert!(status == Some(1) && messages.contains(cause), "{keys}: {messages}");
    }
}

#[test]
fn a_trigger_behind_a_failing_sink_is_found_after_pages_of_other_tags() {
    let site = Site::default();
    symlink("/dev/full", site.path("log")).unwrap();
    let [mut first, mut other, mut db] = ["a", "b", "db"].map(|tag| site.queue("app").producer(tag).unwrap());
    let daemon = site.start(&mut with_dumps(&site, "1MiB", "tags = 'db'", &file_sink("app", "log", "")));
    append(&mut first, 0..1);
    daemon.wait_for("is failing");
    daemon.signal(Signal::SIGSTOP);
    log(&mut first, Level::Error, "not db's");
    (0..5000).for_each(|_| log(&mut other, Level::Error, &"x".repeat(100)));
    log(&mut db, Level::Error, "boom");
    daemon.signal(Signal::SIGCONT);
    wait_for_dump_ending(&site, "boom\n");
}

#[test]
fn a_dump_of_a_history_or_a_backlog_that_is_larger_than_the_heap_is_whole() {
    const RECORDS: usize = 12_000;
    for is_behind_failing_sink in [false, true] {
        let site = Site::default();
        let mut producer =
            Queue::create(site.path("app"), &Options::new().size(80 << 20)).unwrap().producer("web").unwrap();
        let line = |number: usize| format!("{number:05000}");
        (0..RECORDS).for_each(|number| log(&mut producer, Level::Info, &line(number)));
        log(&mut producer, Level::Error, "boom");
        let other = if is_behind_failing_sink { file_sink("app", "/dev/full", "") } else { String::new() };
        with_dumps(&site, "80MiB", "last = '1h'", &other);
        // Shared mappings do not count against this limit.
        let script = "ulimit -d 49152; exec \"$0\" --config shmqd.toml";
        let daemon = site.start(site.command("sh").args(["-c", script, crate::site::SHMQD]));
        daemon.wait_for("has written");
        assert_same(&dumps(&site)[0], &((0..RECORDS).map(|number| line(number) + "\n").collect::<String>() + "boom\n"));
    }
}

#[test]
fn a_dump_whose_trigger_has_left_the_history_by_a_restart_is_counted_once() {
    let site = Site::default();
    fs::write(site.path("dumps"), "no folder").unwrap();
    let mut producer = site.producer("app");
    let mut shmqd = with_dumps(&site, "1MiB", "", "");
    let daemon = site.start(&mut shmqd);
    log(&mut producer, Level::Error, "boom");
    daemon.wait_for("its dump waits");
    deliver(&mut producer, 0..100_000);
    drop(daemon);
    fs::remove_file(site.path("dumps")).unwrap();
    assert!(site.start(&mut shmqd).stop().contains("has left out a dump"));
    site.start(&mut shmqd).stop();
    assert_eq!(sink_figures(&site, "dump").missed, 1);
}
