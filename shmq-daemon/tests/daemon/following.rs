//! Following a queue while its history appears, is replaced, overtakes the follower or is bypassed.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use shmq_core::Limit;

use crate::history::{first_number, follower, read_on, with_history};
use crate::site::{Site, append, assert_same, deliver, eventually, numbers};

/// Checks that `text` is a report of missed records and then all the others of `first..end`.
#[track_caller]
fn assert_accounts_for(text: &str, first: usize, end: usize) {
    let (report, rest) = text.split_once('\n').unwrap();
    assert_eq!(report, format!("missed {}", first_number(rest) - first));
    assert_same(rest, &numbers(first_number(rest)..end));
}

#[test]
fn a_history_that_appears_repeats_nothing_that_was_pending() {
    let site = Site::default();
    let mut producer = site.producer("app");
    append(&mut producer, 0..3);
    let mut follower = follower(&site);
    assert_eq!(read_on(&mut follower), numbers(0..3));
    let _daemon = site.start(&mut with_history(&site, "1MiB", ""));
    deliver(&mut producer, 3..5);
    assert_eq!(read_on(&mut follower), numbers(3..5));
}

#[test]
fn records_that_were_shown_while_pending_are_not_missed_when_the_history_discards_them() {
    for end in [20_001, 100_000] {
        let site = Site::default();
        let mut producer = site.producer("app");
        let mut shmqd = with_history(&site, "128KiB", "");
        site.start(&mut shmqd).stop();
        append(&mut producer, 0..20_000);
        let mut follower = follower(&site);
        assert_same(&read_on(&mut follower), &numbers(0..20_000));
        let _daemon = site.start(&mut shmqd);
        deliver(&mut producer, 20_000..end);
        match end {
            20_001 => assert_eq!(read_on(&mut follower), "20000\n"),
            _ => assert_accounts_for(&read_on(&mut follower), 20_000, end),
        }
    }
}

#[test]
fn a_record_is_shown_although_a_discarded_one_with_the_same_text_was() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut shmqd = with_history(&site, "128KiB", "");
    site.start(&mut shmqd).stop();
    append(&mut producer, 49_999..50_000);
    let mut follower = follower(&site);
    assert_eq!(read_on(&mut follower), "49999\n");
    let _daemon = site.start(&mut shmqd);
    deliver(&mut producer, 0..50_000);
    assert_accounts_for(&read_on(&mut follower), 0, 50_000);
}

#[test]
fn a_follower_that_sleeps_through_two_changes_of_size_misses_nothing() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut with_history(&site, "1MiB", ""));
    let mut follower = follower(&site);
    deliver(&mut producer, 0..5);
    assert_eq!(read_on(&mut follower), numbers(0..5));
    for mebibytes in [2, 3] {
        with_history(&site, &format!("{mebibytes}MiB"), "");
        daemon.reload();
        eventually("it has the new size", || site.path("app.history").metadata().unwrap().len() == mebibytes << 20);
        let start = 5 * (mebibytes as usize - 1);
        deliver(&mut producer, start..start + 5);
    }
    assert_eq!(read_on(&mut follower), numbers(5..15));
}

#[test]
fn what_a_new_history_has_discarded_is_reported_as_missed() {
    for is_removed in [false, true] {
        let site = Site::default();
        let mut producer = site.producer("app");
        append(&mut producer, 0..5);
        site.start(&mut with_history(&site, "1MiB", "")).stop();
        let mut follower = follower(&site);
        assert_eq!(read_on(&mut follower), numbers(0..5));
        if is_removed {
            fs::remove_file(site.path("app.history")).unwrap();
        }
        let _daemon = site.start(&mut with_history(&site, "128KiB", ""));
        deliver(&mut producer, 5..50_000);
        assert_accounts_for(&read_on(&mut follower), 5, 50_000);
    }
}

#[test]
fn what_another_consumer_has_taken_is_accounted_for_once() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut shmqd = with_history(&site, "1MiB", "");
    let take = |count| site.queue("app").consumer().unwrap().take(Limit::entries(count)).unwrap().ack();
    site.start(&mut shmqd).stop();
    append(&mut producer, 0..6);
    take(4);
    let mut follower = follower(&site);
    assert_eq!(read_on(&mut follower), "missed 4\n4\n5\n");
    take(2);
    assert_eq!(read_on(&mut follower), "");
    append(&mut producer, 5..6);
    site.start(&mut shmqd).stop();
    assert_eq!(read_on(&mut follower), "5\n");

    append(&mut producer, 6..9);
    take(3);
    site.start(&mut shmqd).stop();
    assert_eq!(read_on(&mut follower), "missed 3\n");
}

#[test]
fn a_record_that_was_shown_whole_is_not_shown_again_cut() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut shmqd = with_history(&site, "64KiB", "");
    site.start(&mut shmqd).stop();
    producer.append(&[b'x'; 100_000]).unwrap();
    let mut follower = follower(&site);
    assert_eq!(read_on(&mut follower).len(), 100_001);
    let _daemon = site.start(&mut shmqd);
    deliver(&mut producer, 0..1);
    assert_same(&read_on(&mut follower), "0\n");
}

#[test]
fn a_batch_that_is_larger_than_the_history_is_not_missed_while_it_is_pending() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut shmqd = with_history(&site, "64KiB", "");
    site.start(&mut shmqd).stop();
    let mut early = follower(&site);
    assert_eq!(read_on(&mut early), "");
    append(&mut producer, 0..10);
    site.start(&mut shmqd).stop();
    append(&mut producer, 10..10_000);
    assert_eq!(site.spawn(shmqd.env("SHMQ_FAULT", "history-discarded:kill:5")).wait().signal(), Some(9));
    let mut late = follower(&site);
    assert_same(&read_on(&mut early), &("missed 10\n".to_owned() + &numbers(10..10_000)));
    assert_same(&read_on(&mut late), &numbers(10..10_000));

    let _daemon = site.start(shmqd.env_remove("SHMQ_FAULT"));
    deliver(&mut producer, 10_000..30_000);
    assert_accounts_for(&read_on(&mut early), 10_000, 30_000);
    assert_accounts_for(&read_on(&mut late), 10_000, 30_000);
}
