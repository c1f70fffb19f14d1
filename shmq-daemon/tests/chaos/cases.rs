//! Orders of events with collectors that chance seldom finds.

use std::time::Duration;

use nix::sys::signal::Signal;
use shmq_core::{Inspector, Options, Producer, Queue};
use shmq_figures::metrics::Sample;
use shmq_figures::sink_table::State;

use crate::collector::{Behaviour, Collector};
use crate::record::Series;
use crate::site::{Site, eventually, file_sink};

const SERIES: Series = Series { queue: 0, padding: 0, has_secrets: false };

fn otlp(collector: &Collector, keys: &str) -> String {
    let endpoint = format!("endpoint = 'http://{}'", collector.address);
    format!("[[queue.app.sink]]\ntype = 'otlp'\n{endpoint}\ncompression = 'none'\ntimeout = '10m'\n{keys}\n")
}

fn behaving(behaviour: Behaviour) -> Collector {
    let collector = Collector::start(SERIES);
    collector.behave(behaviour);
    collector
}

fn append(producer: &mut Producer, numbers: std::ops::Range<u64>) {
    numbers.for_each(|number| producer.append_wait(SERIES.message(number).as_bytes(), None).unwrap());
}

#[track_caller]
fn wait_for_all(collector: &Collector, count: u64) {
    eventually("the collector has every record", || {
        let mut seen = std::collections::HashSet::new();
        collector.arrivals().numbers.into_iter().filter(|&number| seen.insert(number)).eq(0..count)
    });
}

#[test]
fn a_spooled_sink_that_is_taken_out_and_put_back_while_both_tasks_hang_gets_everything() {
    for is_spool_emptied in [true, false] {
        let site = Site::default();
        let [direct, spooled] = [Behaviour::Well, Behaviour::Hang].map(behaving);
        let without = "state_dir = 'state'\n".to_owned() + &otlp(&direct, "");
        let with = without.clone() + &otlp(&spooled, "spool = '4MiB'");
        let mut producer = site.producer("app");
        append(&mut producer, 0..10);
        let daemon = site.start(&mut site.configure(&with));
        eventually("the spool's collector holds a request", || spooled.requests() > 0);
        if !is_spool_emptied {
            append(&mut producer, 10..20);
            assert!(producer.flush(None));
        }
        // The queue now waits with a batch that it has yet to put into the spool.
        let (requests, next) = (direct.requests(), if is_spool_emptied { 10 } else { 20 });
        direct.behave(Behaviour::Hang);
        append(&mut producer, next..30);
        eventually("the other one holds a request", || direct.requests() > requests);
        daemon.reload();
        site.configure(&without);
        daemon.reload();
        spooled.behave(Behaviour::Well);
        eventually("it has been answered", || !spooled.arrivals().numbers.is_empty());
        // The queue keeps each reload waiting, which gives the spool's task the time to end.
        daemon.reload();
        site.configure(&with);
        daemon.reload();
        direct.behave(Behaviour::Well);
        append(&mut producer, 30..5000);
        wait_for_all(&direct, 5000);
        wait_for_all(&spooled, 5000);
        daemon.stop();
    }
}

#[test]
fn a_spool_outlasts_a_collector_that_answers_500_or_400_to_everything() {
    for status in [500, 400] {
        let (site, collector) = (Site::default(), behaving(Behaviour::Answer(status)));
        let mut producer = site.producer("app");
        let daemon =
            site.start(&mut site.configure("state_dir = 'state'\n".to_owned() + &otlp(&collector, "spool = '4MiB'")));
        append(&mut producer, 0..20_000);
        let sink = || Sample::of(&Inspector::open(site.path("app")).unwrap()).unwrap().sinks.remove(0);
        eventually("it has tried again", || collector.requests() >= 4 && sink().state == State::Failing);
        assert!(producer.flush(None));
        assert_eq!((sink().backlog, sink().rejected), (20_000, 0));
        collector.behave(Behaviour::Well);
        wait_for_all(&collector, 20_000);
        daemon.stop();
    }
}

#[test]
fn at_a_stop_a_collector_that_hangs_or_fails_keeps_nothing_from_the_file_and_gets_its_backlog_after_a_reboot() {
    for behaviour in [Behaviour::Hang, Behaviour::Answer(503)] {
        let (site, collector) = (Site::default(), behaving(behaviour));
        let config = format!(
            "state_dir = 'state'\nstop_timeout = '0s'\n{}{}",
            otlp(&collector, ""),
            file_sink("app", "log", "")
        );
        let mut producer = site.producer("app");
        let daemon = site.start(&mut site.configure(&config));
        append(&mut producer, 0..1);
        eventually("the collector has a request", || collector.requests() > 0);
        append(&mut producer, 1..10_000);
        let messages = daemon.stop();
        assert!(
            messages.contains(&format!("leaving a backlog of 10000 in {}", site.path("state").display())),
            "{messages}"
        );
        assert_eq!(site.read("log").lines().count(), 10_000);

        drop(producer);
        std::fs::remove_file(site.path("app")).unwrap();
        collector.behave(Behaviour::Well);
        let daemon = site.start(&mut site.configure(&config));
        append(&mut site.producer("app"), 10_000..10_010);
        wait_for_all(&collector, 10_010);
        assert!(!daemon.stop().contains("error"));
        assert_eq!(std::fs::read_dir(site.path("state")).unwrap().count(), 0);
    }
}

#[test]
fn at_a_stop_a_file_waits_for_no_collectors_that_crawl_or_hang_however_long_they_are_tried() {
    // At this pace the whole backlog would take a collector longer than a test waits.
    for (behaviour, count) in [(Behaviour::Slow(Duration::from_secs(2)), 150_000), (Behaviour::Hang, 20_000)] {
        let (site, collectors) = (Site::default(), [behaviour; 2].map(behaving));
        let config = format!(
            "state_dir = 'state'\nstop_timeout = '1h'\n{}{}{}",
            otlp(&collectors[0], ""),
            otlp(&collectors[1], ""),
            file_sink("app", "log", "")
        );
        let queue = Queue::create(site.path("app"), &Options::new()).unwrap();
        append(&mut queue.producer("test").unwrap(), 0..count);
        let daemon = site.start(&mut site.configure(&config));
        eventually("a collector has a request", || collectors[0].requests() > 0);
        daemon.signal(Signal::SIGTERM);
        eventually("the queue is empty", || site.status("app").pending == 0);
        assert_eq!(site.read("log").lines().count() as u64, count);

        // The service manager loses patience, and the host reboots.
        drop(daemon);
        Queue::remove_by_force(site.path("app")).unwrap();
        collectors.iter().for_each(|collector| collector.behave(Behaviour::Well));
        site.start(&mut site.configure(&config)).stop();
        collectors.iter().for_each(|collector| wait_for_all(collector, count));
        assert_eq!(site.read("log").lines().count() as u64, count);
        assert_eq!(std::fs::read_dir(site.path("state")).unwrap().count(), 0);
    }
}
