//! File inputs: what they read, and what their records say.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::process::Command;

use serde_json::{Value as Json, json};
use shmq_core::{Inspector, Options, Queue};
use shmq_figures::metrics::Sample;
use shmq_figures::sink_table::{SinkFigures, State};

use crate::site::{Daemon, SHMQD, Site, assert_same, eventually, file_sink, numbers};

/// A queue whose input reads `in/*.log` with `more` keys, and whose messages go to `out`.
pub fn config(more: &str) -> String {
    let paths = if more.contains("paths") { "" } else { "paths = ['in/*.log']" };
    format!("state_dir = 'state'\n[[queue.app.input]]\ntype = 'file'\n{paths}\n{more}\n{}", file_sink("app", "out", ""))
}

pub fn start(site: &Site, more: &str) -> Daemon {
    site.start(&mut site.configure(config(more)))
}

pub fn add(site: &Site, name: &str, text: impl AsRef<[u8]>) {
    let path = site.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    File::options().create(true).append(true).open(path).unwrap().write_all(text.as_ref()).unwrap();
}

#[track_caller]
pub fn expect(site: &Site, text: &str) {
    eventually("the lines have arrived", || site.read("out").len() >= text.len());
    assert_same(&site.read("out"), text);
}

pub fn row(site: &Site) -> SinkFigures {
    let sinks = Sample::of(&Inspector::open(site.path("app")).unwrap()).unwrap().sinks;
    sinks.into_iter().find(|sink| sink.name == "input files").unwrap()
}

fn as_json(site: &Site, more: &str, count: usize) -> Vec<Json> {
    let daemon = site.start(&mut site.configure(config(more).replace("'raw'", "'json'")));
    eventually("the records have arrived", || site.read("out").lines().count() >= count);
    daemon.stop();
    site.read("out").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn old_and_new_files_are_read_once_across_restarts_and_half_a_line_waits() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n1\r\n2\r3");
    add(&site, "in/.hidden.log", "no\n");
    add(&site, "in/a.txt", "no\n");
    fs::create_dir(site.path("in/folder.log")).unwrap();
    nix::unistd::mkfifo(&site.path("in/pipe.log"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let daemon = start(&site, "");
    expect(&site, "0\n1\n2\n");
    add(&site, "in/b.log", "new\n");
    expect(&site, "0\n1\n2\nnew\n");
    daemon.stop();
    add(&site, "in/a.log", "3\n");
    let daemon = start(&site, "");
    expect(&site, "0\n1\n2\nnew\n33\n");
    daemon.stop();
    assert_eq!((site.read("out").lines().count(), row(&site).delivered), (5, 5));
}

#[test]
fn the_end_is_the_start_only_for_the_files_that_are_there_at_first_sight() {
    let site = Site::default();
    add(&site, "in/a.log", "old\nhalf");
    let daemon = start(&site, "start = 'end'");
    eventually("it has seen the file", || read_state(&site).contains("pattern"));
    add(&site, "in/a.log", " whole\n");
    expect(&site, "half whole\n");
    daemon.stop();
    add(&site, "in/b.log", "born while it was down\n");
    let _daemon = start(&site, "start = 'end'");
    expect(&site, "half whole\nborn while it was down\n");
}

pub fn read_state(site: &Site) -> String {
    fs::read_dir(site.path("state"))
        .into_iter()
        .flatten()
        .map(|file| crate::site::read(&file.unwrap().path()))
        .collect()
}

#[test]
fn records_name_their_file_and_take_the_reading_options() {
    let site = Site::default();
    let name = std::ffi::OsStr::from_bytes(b"in/caf\xE9 100%.log");
    let trace = "Traceback (most recent call last):\n  File \"a.py\", line 1, in <module>\nKeyError: 1";
    add(
        &site,
        "in/x",
        [&b"\x1b[31mcaf\xE9\x1b[0m\n{\"level\":\"warn\",\"pid\":7,\"msg\":\"m\"}\n"[..], trace.as_bytes(), b"\n"]
            .concat(),
    );
    fs::rename(site.path("in/x"), site.path("").join(name)).unwrap();
    let keys = "parse = 'auto'\nmultiline = true\nstrip_ansi = true\nencoding = 'latin1'\nlevel = 'notice'";
    let got = as_json(&site, keys, 3);
    let brief: Vec<_> = got.iter().map(|record| json!([record["level"], record["pid"], record["message"]])).collect();
    assert_eq!(brief, [json!(["notice", 0, "café"]), json!(["warning", 7, "m"]), json!(["error", 0, trace])]);
    assert!(got[0]["fields"]["log.file.path"].as_str().unwrap().ends_with("/in/caf\u{FFFD} 100%.log"));
    assert_eq!((&got[0]["tag"], as_json(&site, keys, 3).len()), (&json!("caf\u{FFFD} 100%.log"), 3));
}

#[test]
fn a_pods_lines_are_unwrapped_joined_and_named_through_the_kubelets_link() {
    let site = Site::default();
    let lines = [
        "2026-01-02T03:04:05.1Z stdout P {\"level\":\"error\",",
        "2026-01-02T03:04:05.2Z stderr F between",
        "2026-01-02T03:04:05.3Z stdout F \"msg\":\"joined\",\"time\":1}",
    ];
    add(&site, "pods/shop_web-1_uid/app/0.log", lines.join("\n") + "\n");
    fs::create_dir(site.path("in")).unwrap();
    symlink("../pods/shop_web-1_uid/app/0.log", site.path(&format!("in/web-1_shop_app-{}.log", "a".repeat(64))))
        .unwrap();
    let got = as_json(&site, "parse = 'cri'\npaths = ['in/*.log', 'pods/**/*.log']", 2);
    let between = json!({"namespace": "shop", "pod": "web-1", "container": "app", "stream": "stderr", "time": "2026-01-02T03:04:05.2Z"});
    assert_eq!((got.len(), &got[0]["tag"], &got[0]["fields"]), (2, &json!("app"), &between));
    assert_eq!((&got[1]["level"], &got[1]["message"]), (&json!("error"), &json!("joined")));
    assert_eq!(
        (&got[1]["fields"]["time"], &got[1]["fields"]["runtime.time"]),
        (&json!(1), &json!("2026-01-02T03:04:05.1Z"))
    );
}

#[test]
fn it_waits_for_room_in_the_smallest_queue_and_splits_long_lines() {
    let site = Site::default();
    Queue::create(site.path("app"), &Options::new().size(64 << 10).max_record(1024)).unwrap();
    add(&site, "in/a.log", numbers(0..50_000) + &"é".repeat(200_000) + "\nlast\n");
    fs::create_dir(site.path("out")).unwrap();
    let daemon = start(&site, "");
    daemon.wait_for("is failing");
    eventually("the queue is full", || site.status("app").pending_bytes > 16 << 10);
    fs::remove_dir(site.path("out")).unwrap();
    eventually("the last line has arrived", || site.read("out").ends_with("last\n"));
    assert_same(&site.read("out").replace("é\n", "é"), &(numbers(0..50_000) + &"é".repeat(200_000) + "last\n"));
    assert_eq!(site.status("app").dropped, 0);
}

#[test]
fn thousands_of_files_take_few_descriptors() {
    let site = Site::default();
    (0..3000).for_each(|number| add(&site, &format!("in/{number}.log"), format!("{number}\n")));
    site.configure(config(""));
    let mut command = site.command("sh");
    let daemon = site.start(command.args(["-c", "ulimit -n 128; exec \"$0\" --config shmqd.toml", SHMQD]));
    eventually("each file is read", || site.read("out").lines().count() >= 3000);
    (0..3000).for_each(|number| add(&site, &format!("in/{number}.log"), format!("{}\n", number + 3000)));
    eventually("each file is read again", || site.read("out").lines().count() >= 6000);
    assert!(fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap().count() < 50);
    assert!(!daemon.stop().contains("error"));
    let mut got: Vec<usize> = site.read("out").lines().map(|line| line.parse().unwrap()).collect();
    got.sort_unstable();
    assert_eq!(got, Vec::from_iter(0..6000));
}

#[test]
fn a_reload_keeps_the_place_of_a_file_whose_input_changes_goes_and_comes_back() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    let daemon = start(&site, "");
    expect(&site, "0\n");
    for (index, between) in
        [config("paths = ['in/a.*']"), config("exclude = 'a.log'"), file_sink("app", "out", "")].iter().enumerate()
    {
        site.configure(between);
        daemon.reload();
        add(&site, "in/a.log", format!("{}\n", index + 1));
        site.configure(config(""));
        daemon.reload();
        expect(&site, &numbers(0..index + 2));
    }
}

#[test]
fn its_own_output_is_refused_by_name_and_through_links_rotations_and_descriptors() {
    let site = Site::default();
    let (code, said) = site.run(site.configure(config("paths = ['o*']")).arg("--check"));
    assert!(code == Some(1) && said.contains("/out, which a sink writes; add it to `exclude`"), "{said}");

    add(&site, "in/a.log", "0\n");
    add(&site, "out.1", "rotated\n");
    for (target, link) in [("out", "sink"), ("out.1", "rotated"), ("stderr", "messages"), ("app", "queue")] {
        symlink(site.path(target), site.path(&format!("in/{link}.log"))).unwrap();
    }
    let daemon = start(&site, "");
    eventually("all four are refused", || daemon.messages().matches("is not read, since shmqd writes it").count() == 4);
    add(&site, "in/a.log", "1\n");
    expect(&site, "0\n1\n");
}

#[test]
fn a_file_that_cannot_be_read_shows_until_it_can_and_holds_up_no_other() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    symlink("loop.log", site.path("in/loop.log")).unwrap();
    let daemon = start(&site, "");
    expect(&site, "0\n");
    eventually("it shows", || row(&site).state == State::Failing && daemon.messages().contains("cannot read"));
    fs::remove_file(site.path("in/loop.log")).unwrap();
    eventually("it is well again", || row(&site).state == State::Ok);
}

#[test]
fn two_daemons_do_not_share_the_places() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    let _first = start(&site, "");
    expect(&site, "0\n");
    let other = Site::default();
    let text = config("").replace("'state'", &format!("{:?}", site.path("state")));
    let mut command: Command = other.configure(text);
    other.start(&mut command).wait_for("another shmqd has it");
}

#[test]
fn wrong_keys_are_refused() {
    let cases = [
        (config("").replace("state_dir = 'state'", ""), "a file input needs a folder"),
        (config("paths = []"), "the input has no `paths`"),
        (config("paths = '~/a.log'"), "line 5: paths: \"~/a.log\" names no files"),
        (config("paths = 'a['"), "is not a pattern"),
        (config(&format!("paths = '{}'", "**/".repeat(50) + "a")), "8 stars at most"),
        (config("start = 'now'"), "beginning"),
        (config("parse = 'crio'"), "cri"),
        (config("encoding = 'x'"), "not a known encoding"),
        (config("address = 'x'"), "unknown key `address`"),
    ];
    for (text, wanted) in cases {
        let site = Site::default();
        let (code, said) = site.run(&mut site.configure(text));
        assert!(code == Some(1) && said.contains(wanted), "{said}");
    }
}
