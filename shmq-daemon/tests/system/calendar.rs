//! `rotate_at` in real time zones, with the daemon's wall clock set by libfaketime.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::site::{Daemon, Site, deliver, eventually, file_sink};

fn time(minute: &str) -> SystemTime {
    humantime::parse_rfc3339(&format!("{minute}:00Z")).unwrap()
}

/// Starts a daemon in `zone` whose clock reads `now`.
fn start_at(site: &Site, zone: &str, period: &str, now: SystemTime) -> Daemon {
    assert!(fs::exists(format!("/usr/share/zoneinfo/{zone}")).unwrap(), "install tzdata");
    // The wrapper would stand between the test and the daemon, so it is only asked for its library.
    let library = Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).output().unwrap().stdout;
    let seconds = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() as i64;
    let mut shmqd = site.configure(file_sink("app", "log", &format!("rotate_at = '{period}'")));
    shmqd.env("TZ", zone).env("LD_PRELOAD", String::from_utf8(library).unwrap().trim());
    shmqd.env("FAKETIME", format!("{:+}", seconds(now) - seconds(SystemTime::now())));
    site.start(shmqd.envs([("FAKETIME_DONT_FAKE_MONOTONIC", "1"), ("NO_FAKE_STAT", "1")]))
}

/// A file last written at `written` is rotated in the minute `end`, and not in the seconds before.
fn assert_ends(zone: &str, period: &str, written: &str, end: &str) {
    let site = Site::default();
    fs::write(site.path("log"), "old\n").unwrap();
    File::open(site.path("log")).unwrap().set_modified(time(written)).unwrap();
    let daemon = start_at(&site, zone, period, time(end) - Duration::from_secs(3));
    eventually(&format!("{zone} rotates at {end}"), || !site.names("log.").is_empty());
    deliver(&mut site.producer("app"), 0..1);
    daemon.stop();
    let names = site.names(&format!("log.{}", end.replace(['-', ':'], "")));
    assert_eq!(names.len(), 1, "{zone}, {period}, {end}: {:?}", site.names("log"));
    assert_eq!([site.read(&names[0]), site.read("log")], ["old\n", "0\n"]);
}

#[test]
fn periods_end_by_the_local_clock_across_changes_of_offset() {
    // All times are UTC.
    let cases = [
        // Days of 23 and 25 hours, and a week from Monday with an hour less.
        ("Europe/Berlin", "daily", "2024-03-30T23:00", "2024-03-31T22:00"),
        ("Europe/Berlin", "daily", "2024-10-26T22:00", "2024-10-27T23:00"),
        ("Europe/Berlin", "weekly", "2024-03-24T23:00", "2024-03-31T22:00"),
        ("Europe/Berlin", "weekly", "2024-12-30T12:00", "2025-01-05T23:00"),
        // The hour before a skipped one, and both passes of a repeated one.
        ("Europe/Berlin", "hourly", "2024-03-31T00:00", "2024-03-31T01:00"),
        ("Europe/Berlin", "hourly", "2024-10-27T00:00", "2024-10-27T01:00"),
        ("Europe/Berlin", "hourly", "2024-10-27T01:00", "2024-10-27T02:00"),
        // Midnight is skipped; the clock goes back just as it would strike midnight; it strikes twice.
        ("America/Santiago", "daily", "2024-09-07T04:00", "2024-09-08T04:00"),
        ("America/Santiago", "daily", "2024-04-06T03:00", "2024-04-07T04:00"),
        ("America/Havana", "daily", "2024-11-03T04:00", "2024-11-04T05:00"),
        // A whole day is skipped; half an hour is; an offset of 5:45.
        ("Pacific/Apia", "daily", "2011-12-29T10:00", "2011-12-30T10:00"),
        ("Australia/Lord_Howe", "hourly", "2024-10-05T14:30", "2024-10-05T15:30"),
        ("Asia/Kathmandu", "hourly", "2024-01-01T00:15", "2024-01-01T01:15"),
    ];
    std::thread::scope(|scope| {
        for (zone, period, written, end) in cases {
            scope.spawn(move || assert_ends(zone, period, written, end));
        }
    });
}

#[test]
fn a_file_that_the_daemon_began_is_rotated_when_its_day_ends() {
    let site = Site::default();
    site.producer("app").append(b"evening").unwrap();
    let daemon = start_at(&site, "America/Santiago", "daily", time("2024-09-08T04:00") - Duration::from_secs(8));
    eventually("the file is rotated", || !site.names("log.20240908T0400").is_empty());
    daemon.stop();
    assert_eq!(site.names("log").iter().map(|name| site.read(name)).collect::<Vec<_>>(), ["", "evening\n"]);
}
