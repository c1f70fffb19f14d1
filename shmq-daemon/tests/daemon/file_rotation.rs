//! File inputs through rotations, kills and reboots.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

use flate2::write::GzEncoder;
use shmq_core::{Limit, Options, Queue};

use crate::file_input::{add, config, expect, read_state, row, start};
use crate::site::{Site, assert_same, eventually, numbers};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Rename,
    CopyTruncate,
}

/// As gzip does.
fn pack(plain: &Path, packed: &Path) {
    let mut packer = GzEncoder::new(File::create(packed).unwrap(), Default::default());
    packer.write_all(&fs::read(plain).unwrap()).unwrap();
    packer.finish().unwrap().set_modified(plain.metadata().unwrap().modified().unwrap()).unwrap();
    fs::remove_file(plain).unwrap();
}

/// Does to `in/a.log` what logrotate does.
fn rotate(site: &Site, way: Way, packs: bool) {
    let name = |number: usize| site.path(&format!("in/a.log.{number}{}", if packs { ".gz" } else { "" }));
    (1..9).rev().for_each(|number| _ = fs::rename(name(number), name(number + 1)));
    let (live, first) = (site.path("in/a.log"), site.path("in/a.log.1"));
    match way {
        Way::Rename => fs::rename(&live, &first).unwrap(),
        Way::CopyTruncate => _ = fs::copy(&live, &first).unwrap(),
    }
    File::create(&live).unwrap();
    if packs {
        pack(&first, &name(1));
    }
}

fn all_ways() -> impl Iterator<Item = (Way, bool, &'static str)> {
    let ways = [Way::Rename, Way::CopyTruncate].into_iter().flat_map(|way| [(way, false), (way, true)]);
    ways.flat_map(|(way, packs)| ["paths = 'in/*.log'", "paths = 'in/a.log*'"].map(|paths| (way, packs, paths)))
}

/// One generation of a log that always begins with the same line.
fn generation(number: usize) -> String {
    format!("started\n{}", numbers(number * 300..(number + 1) * 300 - number))
}

#[test]
fn rotations_while_it_is_down_lose_and_repeat_nothing_and_keep_the_order() {
    for (way, packs, paths) in all_ways() {
        let site = Site::default();
        add(&site, "in/a.log", &generation(0)[..500]);
        let daemon = start(&site, paths);
        eventually("it has begun", || !site.read("out").is_empty());
        daemon.stop();
        add(&site, "in/a.log", &generation(0)[500..]);
        for number in 1..4 {
            rotate(&site, way, packs);
            add(&site, "in/a.log", generation(number));
        }
        let daemon = start(&site, paths);
        println!("{way:?}, packs: {packs}, {paths}");
        expect(&site, &(0..4).map(generation).collect::<String>());
        daemon.stop();
        add(&site, "in/a.log", "last\n");
        let _daemon = start(&site, paths);
        expect(&site, &((0..4).map(generation).collect::<String>() + "last\n"));
        assert_eq!(row(&site).missed, 0);
    }
}

#[test]
fn rotations_and_kills_at_random_moments_lose_and_repeat_nothing() {
    for (seed, (way, packs, paths)) in (0..).zip(all_ways()) {
        let (site, mut random) = (Site::default(), fastrand::Rng::with_seed(seed));
        add(&site, "in/a.log", "0\n");
        let mut daemon = start(&site, paths);
        expect(&site, "0\n");
        let mut written = 1;
        for _ in 0..8 {
            for _ in 0..random.usize(1..20) {
                let before = std::mem::replace(&mut written, 0);
                written = before + random.usize(1..3000);
                let text = numbers(before..written);
                let (first, second) = text.split_at(random.usize(..text.len()));
                [first, second].iter().for_each(|half| add(&site, "in/a.log", half));
                match random.u8(..20) {
                    0 | 1 => {
                        drop(daemon);
                        daemon = start(&site, paths);
                    }
                    2 => eventually("it has caught up", || site.read("out").len() >= numbers(0..written).len()),
                    _ => {}
                }
            }
            rotate(&site, way, packs);
        }
        println!("{way:?}, packs: {packs}, {paths}");
        eventually("all has arrived", || site.read("out").len() >= numbers(0..written).len());
        daemon.stop();
        let mut got: Vec<usize> = site.read("out").lines().map(|line| line.parse().unwrap()).collect();
        got.sort_unstable();
        assert_same(&got.iter().map(|number| format!("{number}\n")).collect::<String>(), &numbers(0..written));
    }
}

#[test]
fn files_that_were_rotated_before_first_sight_are_not_read() {
    let site = Site::default();
    add(&site, "in/a.log.1", "ancient\n");
    add(&site, "in/a.log", "0\n");
    let _daemon = start(&site, "");
    expect(&site, "0\n");
    rotate(&site, Way::Rename, false);
    add(&site, "in/a.log", "1\n");
    expect(&site, "0\n1\n");
}

#[test]
fn a_renamed_or_deleted_file_is_read_for_as_long_as_its_writer_goes_on() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    let mut writer = File::options().append(true).open(site.path("in/a.log")).unwrap();
    let _daemon = start(&site, "");
    expect(&site, "0\n");
    rotate(&site, Way::Rename, false);
    add(&site, "in/a.log", "1\n");
    expect(&site, "0\n1\n");
    writer.write_all(b"2\n").unwrap();
    expect(&site, "0\n1\n2\n");
    fs::remove_file(site.path("in/a.log.1")).unwrap();
    writer.write_all(b"3\nno end").unwrap();
    expect(&site, "0\n1\n2\n3\nno end\n");
}

#[test]
fn a_writer_that_has_not_noticed_a_truncation_leaves_no_zeros() {
    let site = Site::default();
    add(&site, "in/a.log", "");
    let mut writer = File::options().write(true).open(site.path("in/a.log")).unwrap();
    writer.write_all(numbers(0..50_000).as_bytes()).unwrap();
    let _daemon = start(&site, "");
    expect(&site, &numbers(0..50_000));
    rotate(&site, Way::CopyTruncate, false);
    writer.write_all(b"50000\n").unwrap();
    expect(&site, &numbers(0..50_001));
    rotate(&site, Way::Rename, false);
    File::create(site.path("in/a.log")).unwrap().write_all_at(b"50001\n", 1 << 40).unwrap();
    expect(&site, &numbers(0..50_002));
}

#[test]
fn lines_that_were_read_between_the_copy_and_the_truncation_do_not_bring_the_copy_again() {
    let site = Site::default();
    add(&site, "in/a.log", numbers(0..10));
    let daemon = start(&site, "paths = 'in/*'");
    expect(&site, &numbers(0..10));
    fs::copy(site.path("in/a.log"), site.path("in/a.log.1")).unwrap();
    add(&site, "in/a.log", "10\n");
    expect(&site, &numbers(0..11));
    fs::write(site.path("in/a.log"), "11\n").unwrap();
    expect(&site, &numbers(0..12));
    daemon.stop();
    add(&site, "in/a.log", "12\n");
    let _daemon = start(&site, "paths = 'in/*'");
    expect(&site, &numbers(0..13));
}

#[test]
fn an_inode_with_other_text_is_read_from_its_start_and_the_same_text_in_a_new_inode_is_not() {
    let site = Site::default();
    add(&site, "in/a.log", "started\nfirst life\n");
    let daemon = start(&site, "");
    expect(&site, "started\nfirst life\n");
    daemon.stop();
    fs::write(site.path("in/a.log"), "started\nsecond and longer life\n").unwrap();
    let daemon = start(&site, "");
    expect(&site, "started\nfirst life\nstarted\nsecond and longer life\n");
    daemon.stop();
    fs::write(site.path("in/new"), "started\nsecond and longer life\nmore\n").unwrap();
    fs::rename(site.path("in/new"), site.path("in/a.log")).unwrap();
    let _daemon = start(&site, "");
    expect(&site, "started\nfirst life\nstarted\nsecond and longer life\nmore\n");
}

#[test]
fn text_that_goes_before_it_is_read_counts_as_missed() {
    let site = Site::default();
    Queue::create(site.path("app"), &Options::new().size(64 << 10)).unwrap();
    add(&site, "in/a.log", numbers(100_000..200_000));
    fs::create_dir(site.path("out")).unwrap();
    let daemon = start(&site, "");
    daemon.wait_for("is failing");
    add(&site, "b.new", numbers(200_000..200_010));
    fs::rename(site.path("b.new"), site.path("in/b.log")).unwrap();
    eventually("it has seen the second file", || read_state(&site).contains("b.log\",\"seen"));
    for name in ["b.log", "a.log"] {
        File::create(site.path(&format!("in/{name}"))).unwrap();
        daemon.wait_for(&format!("{name} was deleted or truncated with"));
    }
    let row = row(&site);
    assert_eq!(row.delivered + row.missed, 100_010);
}

#[test]
fn a_rotated_file_that_was_there_at_first_sight_is_not_read_again_when_it_is_packed() {
    let site = Site::default();
    add(&site, "in/a.log.1", numbers(0..100));
    add(&site, "in/a.log", numbers(100..200));
    let daemon = start(&site, "paths = 'in/a.log*'");
    expect(&site, &numbers(0..200));
    daemon.stop();
    pack(&site.path("in/a.log.1"), &site.path("in/a.log.2.gz"));
    rotate(&site, Way::Rename, false);
    add(&site, "in/a.log", "200\n");
    let _daemon = start(&site, "paths = 'in/a.log*'");
    expect(&site, &numbers(0..201));
}

#[test]
fn copies_are_known_under_other_names_and_in_other_folders_that_a_pattern_covers() {
    for copy in ["in/a.1.log", "in/a-2026-01-02.log", "in/old/a.log.1"] {
        let site = Site::default();
        add(&site, "in/a.log", numbers(0..100));
        let daemon = start(&site, "paths = 'in/**'");
        expect(&site, &numbers(0..100));
        daemon.stop();
        add(&site, copy, numbers(0..150));
        fs::write(site.path("in/a.log"), numbers(150..200)).unwrap();
        let _daemon = start(&site, "paths = 'in/**'");
        expect(&site, &numbers(0..200));
    }
}

#[test]
fn what_only_looks_like_a_rotation_or_cannot_be_unpacked_is_not_read() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    let daemon = start(&site, "paths = ['in/a.log', 'in/*.xz', 'in/*.tmp']");
    expect(&site, "0\n");
    ["a.log-2nd", "a-1.log", "a.log.2.xz", "a.log.20260102-030405.tmp"]
        .iter()
        .for_each(|name| add(&site, &format!("in/{name}"), "no\n"));
    rotate(&site, Way::Rename, false);
    add(&site, "in/a.log", "1\n");
    daemon.wait_for("a.log.2.xz is not read, since only gzip can be unpacked");
    expect(&site, "0\n1\n");
}

#[test]
fn a_cascade_of_renames_at_full_speed_costs_no_file() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    let daemon = start(&site, "");
    expect(&site, "0\n");
    let name = |number: usize| site.path(&format!("in/a.log.{number}"));
    for round in 0..200 {
        (1..=round).rev().for_each(|number| fs::rename(name(number), name(number + 1)).unwrap());
        fs::rename(site.path("in/a.log"), name(1)).unwrap();
        add(&site, "in/a.log", format!("{}\n", round + 1));
    }
    eventually("all has arrived", || site.read("out").len() >= numbers(0..201).len());
    daemon.stop();
    let mut got: Vec<usize> = site.read("out").lines().map(|line| line.parse().unwrap()).collect();
    got.sort_unstable();
    assert_eq!((got, row(&site).missed), (Vec::from_iter(0..201), 0));
}

#[test]
fn places_outlast_a_volume_that_comes_late_and_a_new_name_with_a_new_pattern() {
    let site = Site::default();
    add(&site, "in/a.log", "0\n");
    let daemon = start(&site, "");
    expect(&site, "0\n");
    daemon.stop();
    fs::rename(site.path("in"), site.path("away")).unwrap();
    let daemon = start(&site, "paths = ['in/*.log', 'other.log']");
    for count in 1..4 {
        add(&site, "other.log", format!("{count}\n"));
        expect(&site, &numbers(0..count + 1));
    }
    fs::rename(site.path("away"), site.path("in")).unwrap();
    add(&site, "in/a.log", "4\n");
    expect(&site, &numbers(0..5));
    fs::rename(site.path("in/a.log"), site.path("in/b.log")).unwrap();
    site.configure(config("paths = 'in/b.log'"));
    daemon.reload();
    add(&site, "in/b.log", "5\n");
    expect(&site, &numbers(0..6));
}

#[test]
fn a_runtimes_line_that_a_rotation_has_cut_comes_first() {
    let site = Site::default();
    add(&site, "in/a.log", "2026-01-02T03:04:05Z stdout F 0\n2026-01-02T03:04:05Z stdout P 1\n");
    let daemon = start(&site, "parse = 'cri'");
    expect(&site, "0\n");
    daemon.stop();
    rotate(&site, Way::Rename, false);
    add(&site, "in/a.log", "2026-01-02T03:04:05Z stdout F 2\n");
    let _daemon = start(&site, "parse = 'cri'");
    expect(&site, &numbers(0..3));
}

#[test]
fn a_file_that_was_begun_at_its_end_is_read_from_its_start_after_a_truncation() {
    let site = Site::default();
    add(&site, "in/a.log", "old\n");
    let born_at = site.path("in/a.log").metadata().unwrap().modified().unwrap();
    eventually("the file is old", || born_at.elapsed().is_ok_and(|age| age.as_millis() > 100));
    let daemon = start(&site, "start = 'end'");
    eventually("it has seen the file", || read_state(&site).contains("pattern"));
    daemon.stop();
    add(&site, "in/a.log", "0\n");
    rotate(&site, Way::CopyTruncate, false);
    add(&site, "in/a.log", "1\n");
    let _daemon = start(&site, "start = 'end'");
    expect(&site, "0\n1\n");
}

#[test]
fn a_log_with_a_date_in_its_own_name_is_no_copy_of_the_last_days_and_has_its_own_copies() {
    let site = Site::default();
    add(&site, "in/a-2026-01-01.log", "backup ok\n");
    let daemon = start(&site, "paths = 'in/*'");
    expect(&site, "backup ok\n");
    add(&site, "in/a-2026-01-02.log", "backup ok\n");
    expect(&site, "backup ok\nbackup ok\n");
    daemon.stop();
    pack(&site.path("in/a-2026-01-01.log"), &site.path("in/a-2026-01-01.log.gz"));
    add(&site, "in/a-2026-01-02.log.1", "backup ok\n0\n");
    fs::write(site.path("in/a-2026-01-02.log"), "1\n").unwrap();
    let _daemon = start(&site, "paths = 'in/*'");
    expect(&site, "backup ok\nbackup ok\n0\n1\n");
}

/// A site whose daemon was killed at a step of its second append, and so in doubt of that.
fn killed_at(step: &str) -> Site {
    let site = Site::default();
    Queue::create(site.path("app"), &Options::new().size(4 << 20).producers(1)).unwrap();
    add(&site, "in/a.log", numbers(0..3000));
    let status = site.spawn(site.configure(config("")).env("SHMQ_FAULT", format!("{step}:kill:2"))).wait();
    assert_eq!(status.signal(), Some(9), "{step}");
    site
}

#[test]
fn a_kill_on_either_side_of_an_append_repeats_and_loses_nothing_whoever_takes_the_lane() {
    for step in ["publish", "proxied"] {
        for owners in 0..4 {
            let site = killed_at(step);
            (0..owners).for_each(|_| site.producer("app").append(b"other").unwrap());
            let daemon = start(&site, "");
            eventually("the last line has arrived", || site.read("out").ends_with("\n2999\n"));
            daemon.stop();
            assert_same(&site.read("out").replace("other\n", ""), &numbers(0..3000));
        }
    }
}

#[test]
fn another_consumer_in_between_costs_no_line() {
    for (step, owners) in [("publish", 0), ("proxied", 0), ("publish", 2)] {
        let site = killed_at(step);
        (0..owners).for_each(|_| site.producer("app").append(b"other").unwrap());
        let mut consumer = site.queue("app").consumer().unwrap();
        let mut taken = String::new();
        while site.status("app").pending > 0 {
            let batch = consumer.take(Limit::default()).unwrap();
            taken.extend(batch.records().map(|record| format!("{}\n", record.message().escape_ascii())));
            batch.ack();
        }
        drop(consumer);
        let _daemon = start(&site, "");
        eventually("the last line has arrived", || site.read("out").ends_with("\n2999\n"));
        let got =
            std::collections::BTreeSet::from_iter((taken + &site.read("out")).lines().flat_map(str::parse::<usize>));
        assert!(got.into_iter().eq(0..3000), "{step}, {owners}");
    }
}

#[test]
fn after_a_reboot_it_goes_on_from_what_had_been_delivered() {
    let site = Site::default();
    add(&site, "in/a.log", numbers(0..100));
    let daemon = start(&site, "");
    expect(&site, &numbers(0..100));
    daemon.stop();
    // The queue goes with the machine's memory: first with nothing in it, and then with lines that no sink has had.
    fs::remove_file(site.path("app")).unwrap();
    fs::rename(site.path("out"), site.path("kept")).unwrap();
    fs::create_dir(site.path("out")).unwrap();
    add(&site, "in/a.log", numbers(100..200));
    let daemon = start(&site, "");
    eventually("the lines are in the queue", || site.status("app").pending == 100);
    drop(daemon);
    fs::remove_file(site.path("app")).unwrap();
    fs::remove_dir(site.path("out")).unwrap();
    fs::rename(site.path("kept"), site.path("out")).unwrap();
    let _daemon = start(&site, "");
    expect(&site, &numbers(0..200));
}

#[test]
fn it_follows_a_queue_that_is_replaced() {
    let site = Site::default();
    add(&site, "in/a.log", numbers(0..100));
    let daemon = start(&site, "");
    expect(&site, &numbers(0..100));
    fs::remove_file(site.path("app")).unwrap();
    add(&site, "in/a.log", numbers(100..200));
    daemon.wait_for("the old file is drained and closed");
    add(&site, "in/a.log", numbers(200..300));
    expect(&site, &numbers(0..300));
}
