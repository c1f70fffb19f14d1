//! Each record is in the file exactly once, wherever the daemon is killed.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use flate2::write::GzEncoder;
use nix::sys::signal::Signal;
use shmq_core::{Inspector, Limit};
use shmq_figures::metrics::Sample;

use crate::site::{Load, SHMQD, Site, append, assert_same, eventually, file_sink, numbers};

/// After a batch's first write, and before that is committed.
const WRITTEN: &str = "commit:kill:2";

/// Runs the configured daemon until `fault` kills it.
#[track_caller]
fn crash(site: &Site, fault: &str) {
    let status = site.spawn(site.shmqd("--config shmqd.toml").env("SHMQ_FAULT", fault)).wait();
    assert_eq!(status.signal(), Some(9), "{fault}");
}

fn recover(site: &Site) {
    site.start(&mut site.shmqd("--config shmqd.toml")).stop();
}

fn add(site: &Site, name: &str, text: &str) {
    File::options().create(true).append(true).open(site.path(name)).unwrap().write_all(text.as_bytes()).unwrap();
}

/// Makes the file as a write that was killed after `len` bytes would have left it.
fn cut(site: &Site, len: usize) {
    File::options().write(true).open(site.path("log")).unwrap().set_len(len as u64).unwrap();
}

/// A file that held `before`, and a daemon killed when it had written `written` bytes of 0 to 99.
fn interrupted(before: &str, written: usize) -> Site {
    let site = Site::default();
    site.configure(file_sink("app", "log", ""));
    add(&site, "log", before);
    append(&mut site.producer("app"), 0..100);
    crash(&site, WRITTEN);
    assert_eq!((site.read("log"), site.status("app").pending), (before.to_owned() + &numbers(0..100), 100));
    cut(&site, before.len() + written);
    site
}

#[test]
fn a_kill_at_each_step_of_the_consumer_repeats_and_loses_nothing() {
    let once = ["staged", "committed", "free", "freed", "acknowledged"].map(|point| format!("{point}:kill"));
    let often = (1..=9).flat_map(|nth| [format!("pinned:kill:{nth}"), format!("commit:kill:{nth}")]);
    for fault in once.into_iter().chain(often) {
        let site = Site::default();
        site.configure(file_sink("app", "one", "rotate_size = '16KiB'") + &file_sink("app", "two", ""));
        append(&mut site.producer("app"), 0..12_000);
        crash(&site, &fault);
        recover(&site);
        ["one", "two"].iter().for_each(|name| assert_same(&site.read_rotated(name), &numbers(0..12_000)));
    }
}

#[test]
fn a_write_cut_at_any_byte_is_completed_even_among_equal_and_multi_line_records() {
    let records = ["same", "same", "", "two\nsame", "same"];
    let whole = "same\n".to_owned() + &records.join("\n") + "\n";
    for len in 5..=whole.len() {
        let site = Site::default();
        site.configure(file_sink("app", "log", ""));
        add(&site, "log", "same\n");
        site.producer("app").append_batch(&records).unwrap();
        crash(&site, WRITTEN);
        cut(&site, len);
        crash(&site, "commit:kill:2");
        recover(&site);
        assert_eq!(site.read("log"), whole, "cut at {len}");
    }
}

#[test]
fn a_replay_with_losses_gives_the_same_lines() {
    for format in ["text", "json"] {
        let site = Site::default();
        site.configure(format!("[[queue.app.sink]]\ntype='file'\npath='log'\nformat='{format}'"));
        let mut producers = [site.producer("app"), site.producer("app"), site.producer("app")];
        producers.iter_mut().for_each(|producer| while producer.append(&[b'x'; 2000]).is_ok() {});
        crash(&site, "commit:kill:11");
        let written = site.read("log");
        cut(&site, written.len() - 50);
        let appended = site.status("app").appended as usize;
        recover(&site);
        let log = site.read("log");
        assert!(log.starts_with(&written));
        assert_eq!((log.lines().count(), log.matches("dropped").count()), (appended + 3, 3));
    }
}

#[test]
fn what_others_wrote_is_kept_and_never_joined_to_a_record() {
    let site = interrupted("old\n", numbers(0..50).len());
    add(&site, "log", "foreign\nunfinished");
    recover(&site);
    assert_same(&site.read("log"), &format!("old\n{}foreign\nunfinished\n{}", numbers(0..50), numbers(50..100)));
}

#[test]
fn a_file_that_was_renamed_meanwhile_is_found_and_its_line_finished() {
    let site = interrupted("old\n", numbers(0..50).len() + 1);
    fs::rename(site.path("log"), site.path("elsewhere")).unwrap();
    recover(&site);
    assert_eq!((site.read("elsewhere"), site.read("log")), ("old\n".to_owned() + &numbers(0..51), numbers(51..100)));
}

#[test]
fn a_file_that_was_copied_or_compressed_and_emptied_meanwhile_is_found() {
    for (before, copy) in [("old\n", "log.1"), ("", "log.1"), ("old\n", "log-20260131.gz")] {
        let site = interrupted(before, numbers(0..50).len());
        let (text, file) = (site.read("log"), File::create(site.path(copy)).unwrap());
        let mut writer: Box<dyn Write> =
            if copy.ends_with("gz") { Box::new(GzEncoder::new(file, Default::default())) } else { Box::new(file) };
        writer.write_all(text.as_bytes()).unwrap();
        drop(writer);
        // Later than the crash even on a coarse clock.
        File::open(site.path(copy)).unwrap().set_modified(std::time::SystemTime::now()).unwrap();
        cut(&site, 0);
        recover(&site);
        assert_eq!((site.read(copy), site.read("log")), (text, numbers(50..100)));
    }
}

#[test]
fn an_older_file_with_the_same_lines_is_not_taken_for_the_write() {
    let site = Site::default();
    site.configure(file_sink("app", "log", ""));
    add(&site, "log.1", &numbers(0..100));
    append(&mut site.producer("app"), 0..100);
    crash(&site, "pinned:kill");
    recover(&site);
    assert_same(&site.read("log"), &numbers(0..100));
}

#[test]
fn a_file_that_was_deleted_meanwhile_gets_the_whole_batch() {
    let site = interrupted("old\n", 20);
    fs::remove_file(site.path("log")).unwrap();
    recover(&site);
    assert_same(&site.read("log"), &numbers(0..100));
}

#[test]
fn a_pinned_batch_that_another_consumer_took_leaves_no_stale_progress() {
    let site = Site::default();
    site.configure(file_sink("app", "log", ""));
    let mut producer = site.producer("app");
    append(&mut producer, 0..100);
    crash(&site, "pinned:kill:2");
    site.queue("app").consumer().unwrap().take(Limit::default()).unwrap().ack();
    append(&mut producer, 0..100);
    recover(&site);
    assert_same(&site.read("log"), &numbers(0..100).repeat(2));
}

#[test]
fn a_queue_that_shares_the_file_waits_until_the_unfinished_line_is_whole() {
    let site = interrupted("", numbers(0..50).len() + 1);
    site.configure(file_sink("first", "log", "") + &file_sink("app", "log", ""));
    site.producer("first").append(b"other").unwrap();
    recover(&site);
    let log = site.read("log");
    assert!(log.contains("\nother\n"));
    assert_same(&log.replace("other\n", ""), &numbers(0..100));
}

#[test]
fn hundreds_of_kills_under_load_leave_each_record_once_across_rotation_and_shared_files() {
    let (site, mut random) = (Site::default(), fastrand::Rng::with_seed(3));
    let rotation = "rotate_size = '256KiB'";
    let json = "[[queue.a.sink]]\ntype='file'\npath='json'\nformat='json'\n";
    site.configure(file_sink("a", "log", rotation) + json + &file_sink("b", "log", rotation));
    let sources = [("a", "x"), ("a", "y"), ("b", "z")];
    let loads = sources.map(|(queue, prefix)| Load::on(site.producer(queue), prefix));
    for round in 0..300 {
        let daemon = site.start(&mut site.shmqd("--config shmqd.toml"));
        if round % 10 == 0 {
            let before = site.status("a").delivered;
            eventually("it delivers", || site.status("a").delivered > before);
        }
        std::thread::sleep(Duration::from_micros(random.u64(..8000)));
        drop(daemon);
    }
    let counts = loads.map(Load::finish);
    recover(&site);

    let log = site.read_rotated("log");
    let message =
        |line: &str| line.split_once(r#""message":""#)?.1.strip_suffix(r#"","fields":{}}"#).map(str::to_owned);
    let json: String = site.read("json").lines().map(|line| message(line).expect(line) + "\n").collect();
    for (text, sources) in [(log, &sources[..]), (json, &sources[..2])] {
        for ((_, prefix), count) in sources.iter().zip(counts) {
            let ours: String = text.split_inclusive('\n').filter_map(|line| line.strip_prefix(prefix)).collect();
            assert_same(&ours, &numbers(0..count));
        }
        assert_eq!(text.lines().count(), counts[..sources.len()].iter().sum::<usize>());
    }
}

/// On a coarse clock, the time of the file when the daemon noted its end is also that of its copies.
#[test]
fn of_the_copies_with_the_files_own_time_only_the_last_counts_and_only_if_the_file_has_changed() {
    let written = numbers(0..100);
    let cases: [(&str, &[&str], bool, &str); 4] = [
        (WRITTEN, &[&written], true, ""),
        (WRITTEN, &[&written, "older\n"], true, ""),
        ("pinned:kill", &[&written], false, &written),
        ("pinned:kill", &["", &written], true, &written),
    ];
    for (fault, copies, is_emptied, expected) in cases {
        let (site, tick) = (Site::default(), std::time::UNIX_EPOCH + Duration::from_secs(1 << 30));
        let add_in_tick = |name: &str, text: &str| {
            add(&site, name, text);
            File::open(site.path(name)).unwrap().set_modified(tick).unwrap();
        };
        site.configure(file_sink("app", "log", ""));
        add_in_tick("log", "");
        append(&mut site.producer("app"), 0..100);
        crash(&site, fault);
        copies.iter().zip(1..).for_each(|(text, number)| add_in_tick(&format!("log.{number}"), text));
        if is_emptied {
            fs::write(site.path("log"), "").unwrap();
        }
        recover(&site);
        assert_same(&site.read("log"), expected);
    }
}

#[test]
fn a_relay_that_is_added_meanwhile_comes_after_the_interrupted_write() {
    let keys = ["best_effort = true", "spool = '1MiB'"];
    for (path, key) in ["log", "{tag}"].into_iter().flat_map(|path| keys.map(|key| (path, key))) {
        let site = Site::default();
        site.configure(file_sink("app", path, ""));
        let mut producer = site.queue("app").producer("log").unwrap();
        append(&mut producer, 0..100);
        crash(&site, if path == "log" { WRITTEN } else { "commit:kill:4" });
        assert_eq!(site.read("log"), numbers(0..100));
        cut(&site, numbers(0..50).len() + 1);
        let daemon = site.start(&mut site.configure(format!("state_dir = 'state'\n{}", file_sink("app", path, key))));
        let sample = || Sample::of(&Inspector::open(site.path("app")).unwrap()).unwrap();
        eventually("the sink has its relay", || sample().sinks.iter().any(|sink| sink.relay.is_some()));
        append(&mut producer, 100..200);
        daemon.stop();
        assert_same(&site.read("log"), &numbers(0..200));
    }
}

#[test]
fn a_queue_that_stops_with_half_a_line_keeps_the_others_out_of_its_file() {
    let site = Site::default();
    let sinks = ["app", "other"].map(|queue| file_sink(queue, "log", "rotate_age = '1s'\ncompress = true"));
    site.configure(sinks.concat());
    add(&site, "log", "old\n");
    append(&mut site.producer("app"), 0..3000);
    let mut daemon = site.start(site.command("sh").args(["-c", "ulimit -f 9; exec \"$0\" --config shmqd.toml", SHMQD]));
    daemon.wait_for("File too large");
    site.producer("other").append(b"other").unwrap();
    daemon.wait_for("another queue cannot finish");
    daemon.signal(Signal::SIGTERM);
    daemon.wait();
    recover(&site);
    let log = site.read_rotated("log");
    assert!(log.contains("\nother\n"));
    assert_same(&log.replacen("other\n", "", 1), &format!("old\n{}", numbers(0..3000)));
}
