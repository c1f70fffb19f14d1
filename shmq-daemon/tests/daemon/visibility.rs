//! What shows of buffers, of gaps and of the daemon's life.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::symlink;

use shmq_core::{Options, Queue};
use shmq_figures::sink_table::SinkFigures;

use crate::metrics::{address, get};
use crate::relays::{configure, repair, sink, wait_until_caught_up};
use crate::site::{Daemon, Site, append, deliver, eventually, file_sink};

fn metric(daemon: &Daemon, name: &str) -> f64 {
    let metrics = get(&address(daemon), "/metrics");
    let line = metrics.lines().find(|line| line.starts_with(&format!("shmq_{name}{{")));
    line.unwrap_or_else(|| panic!("no {name} in {metrics}")).rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_spool_shows_its_fill_and_age_and_its_failing_sink_does_not_fail_the_probe_of_life() {
    let site = Site::default();
    symlink("/dev/full", site.path("slow")).unwrap();
    let mut producer = site.producer("app");
    let daemon =
        site.start(configure(&site, &file_sink("app", "slow", "spool = '1MiB'")).args(["--metrics", "127.0.0.1:0"]));
    let before = std::time::Instant::now();
    deliver(&mut producer, 0..1);
    let first_at = std::time::Instant::now();
    deliver(&mut producer, 1..20_000);
    let fill = metric(&daemon, "sink_buffer_used_bytes") / metric(&daemon, "sink_buffer_capacity_bytes");
    assert!((0.45..0.85).contains(&fill), "{fill}");
    let least = first_at.elapsed().as_secs_f64();
    let age = metric(&daemon, "sink_buffer_oldest_record_age_seconds");
    assert!((least - 0.01..before.elapsed().as_secs_f64() + 0.01).contains(&age), "{age}");
    eventually("it is unhealthy", || get(&address(&daemon), "/healthz").starts_with("HTTP/1.1 503"));
    assert!(get(&address(&daemon), "/livez").starts_with("HTTP/1.1 200"));
    repair(&site);
    wait_until_caught_up(&site);
    assert_eq!(
        ["used_bytes", "oldest_record_age_seconds"].map(|name| metric(&daemon, &format!("sink_buffer_{name}"))),
        [0.0; 2]
    );
}

#[test]
fn probes_do_not_wait_for_metrics() {
    let site = Site::default();
    let mut producer =
        Queue::create(site.path("app"), &Options::new().size(64 << 20)).unwrap().producer("web").unwrap();
    append(&mut producer, 0..1_500_000);
    let daemon = site.start(&mut site.shmqd("-q app -o /dev/full --metrics 127.0.0.1:0"));
    // A probe that comes later overtakes the metrics, which one thread for both never lets happen.
    eventually("a probe is answered first", || {
        let mut scraper = TcpStream::connect(address(&daemon)).unwrap();
        scraper.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        get(&address(&daemon), "/healthz");
        scraper.set_nonblocking(true).unwrap();
        scraper.peek(&mut [0]).is_err()
    });
}

#[test]
fn a_best_effort_sink_is_told_of_its_gap_where_that_is_even_after_a_kill() {
    for is_killed in [false, true] {
        let site = Site::default();
        symlink("/dev/full", site.path("slow")).unwrap();
        let mut shmqd = configure(&site, "[[queue.app.sink]]\ntype='file'\npath='slow'\nbest_effort=true");
        let mut producer = site.producer("app");
        let mut daemon = site.start(&mut shmqd);
        deliver(&mut producer, 0..60_000);
        if is_killed {
            drop(daemon);
            daemon = site.start(&mut shmqd);
        }
        let missed = sink(&site, "slow").missed as usize;
        repair(&site);
        eventually("the report has come", || site.read("slow").ends_with("lost on the way to this sink\n"));
        deliver(&mut producer, 60_000..60_001);
        daemon.stop();
        let mut next = 0;
        for line in site.read("slow").lines() {
            let (head, text) = line.split_once("]: ").unwrap();
            let number: usize = text.split(' ').next().unwrap().parse().unwrap();
            assert!(head.contains("LOSS") || number == next, "{line} comes in the place of {next}");
            next += if head.contains("LOSS") { number } else { 1 };
        }
        assert!(missed > 0 && next == 60_001, "{missed}, {next}");
    }
}

#[test]
fn the_drops_of_a_replaced_queue_count_in_its_successor() {
    let site = Site::default();
    let mut old = site.producer("app");
    let daemon = site.start(&mut site.shmqd("-q app -o /dev/full --size 1MiB --metrics 127.0.0.1:0"));
    fs::remove_file(site.path("app")).unwrap();
    daemon.wait_for("was removed");
    while old.dropped() < 7 {
        let _ = old.append(&[b'x'; 4000]);
    }
    eventually("there is a successor", || get(&address(&daemon), "/metrics").contains("shmq_dropped"));
    eventually("they show", || metric(&daemon, "dropped_records_total") == 7.0);
}

/// Stops a daemon whose sink `slow` fails with these `keys`, after `count` records, and reboots.
fn stop_and_reboot(site: &Site, keys: &str, count: usize) -> SinkFigures {
    symlink("/dev/full", site.path("slow")).unwrap();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut configure(site, &format!("[[queue.app.sink]]\ntype='file'\npath='slow'\n{keys}")));
    deliver(&mut producer, 0..count);
    daemon.stop();
    let figures = sink(site, "slow");
    Queue::remove_by_force(site.path("app")).unwrap();
    repair(site);
    figures
}

#[test]
fn a_gap_that_found_no_room_in_a_buffer_is_reported_once_after_a_reboot() {
    for keys in ["best_effort = true", "best_effort = true\nspool = '1MiB'"] {
        let site = Site::default();
        let missed = stop_and_reboot(&site, keys, 60_000).missed;
        for _ in 0..2 {
            let daemon = site.start(&mut site.shmqd("--config shmqd.toml"));
            eventually("the report has come", || site.read("slow").ends_with("lost on the way to this sink\n"));
            daemon.stop();
            assert_eq!(sink(&site, "slow").missed, missed);
            assert_eq!(site.read("slow").matches(&format!(": {missed} records missed")).count(), 1);
        }
    }
}

#[test]
fn a_spool_that_is_found_damaged_after_a_reboot_is_a_gap_of_unknown_size() {
    let site = Site::default();
    fs::write(stop_and_reboot(&site, "spool = '1MiB'", 100).relay.unwrap(), "rubbish").unwrap();
    site.start(&mut site.shmqd("--config shmqd.toml")).stop();
    assert!(site.read("slow").contains("LOSS shmqd"), "{}", site.read("slow"));
}
