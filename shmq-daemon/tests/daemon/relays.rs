//! Sinks that go at their own pace: best-effort ones and those with a spool.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use shmq_core::{Inspector, Level, Limit, Options, Order, Queue};
use shmq_figures::metrics::Sample;
use shmq_figures::sink_table::{SinkFigures, State};

use crate::site::{Daemon, Load, Site, append, assert_same, deliver, eventually, file_sink, numbers};

/// The figures of the sink of queue `app` whose name ends in `name`.
pub fn sink(site: &Site, name: &str) -> SinkFigures {
    let sinks = Sample::of(&Inspector::open(site.path("app")).unwrap()).unwrap().sinks;
    sinks.into_iter().find(|sink| sink.name.ends_with(name)).unwrap_or_else(|| panic!("no sink {name}"))
}

/// A sink `slow` that fails until its link is removed, beside a sink `good`.
pub fn failing_beside_good(site: &Site, keys: &str) -> Command {
    let _ = symlink("/dev/full", site.path("slow"));
    configure(site, &(file_sink("app", "slow", keys) + &file_sink("app", "good", "")))
}

pub fn configure(site: &Site, sinks: &str) -> Command {
    site.configure(format!("state_dir = 'state'\nstop_timeout = '0s'\n{sinks}"))
}

pub fn repair(site: &Site) {
    fs::remove_file(site.path("slow")).unwrap();
}

pub fn spool(site: &Site) -> PathBuf {
    sink(site, "slow").relay.unwrap().into()
}

pub fn wait_until_caught_up(site: &Site) {
    eventually("the sink has caught up", || sink(site, "slow").backlog == 0);
}

#[test]
fn a_hung_best_effort_collector_delays_nobody_and_what_it_misses_is_counted() {
    let site = Site::default();
    let never_answers = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", never_answers.local_addr().unwrap());
    let otlp = format!("[[queue.app.sink]]\ntype='otlp'\nendpoint='{endpoint}'\nbest_effort=true\ntimeout='10m'\n");
    let mut producer = site.producer("app");
    let daemon = site.start(&mut site.configure(otlp + &file_sink("app", "log", "")));
    deliver(&mut producer, 0..240_000);
    assert_same(&site.read("log"), &numbers(0..240_000));
    let hung = sink(&site, "/v1/logs");
    assert!(hung.missed > 0 && hung.backlog > 0 && hung.delivered == 0, "{hung:?}");
    assert_eq!((hung.missed + hung.backlog, hung.state), (240_000, State::Failing));
    assert_eq!((sink(&site, "log").delivered, site.status("app").dropped), (240_000, 0));
    daemon.wait_for("is best-effort and has lost");
}

#[test]
fn a_best_effort_sink_gets_what_its_relay_holds_and_counts_the_rest() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, "best_effort = true"));
    deliver(&mut producer, 0..100_000);
    let missed = sink(&site, "slow").missed as usize;
    assert!(missed > 0 && site.status("app").consumer_status.ends_with(&format!("({missed} lost)")));
    repair(&site);
    wait_until_caught_up(&site);
    assert!(daemon.stop().contains(&format!("({missed} in all)")));
    assert_eq!(site.read("slow").lines().count() + missed, 100_000);
    assert_eq!(sink(&site, "slow").delivered as usize + missed, 100_000);
    assert_same(&site.read("good"), &numbers(0..100_000));
    assert_eq!(site.names(".app"), [""; 0], "an empty relay was left behind");
}

#[test]
fn a_lone_best_effort_sink_that_works_misses_nothing_of_a_flood() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut site.configure(file_sink("app", "log", "best_effort = true")));
    deliver(&mut producer, 0..300_000);
    daemon.stop();
    assert_same(&site.read("log"), &numbers(0..300_000));
}

#[test]
fn a_spool_keeps_times_origins_fields_and_losses_through_reloads_and_restarts() {
    for order in [Order::Clock, Order::Ticket] {
        let site = Site::default();
        let queue = Queue::create(site.path("app"), &Options::new().size(1 << 20).order(order)).unwrap();
        let [mut web, mut db] = ["web", "db"].map(|tag| queue.producer(tag).unwrap());
        while db.dropped() < 3 {
            let _ = db.append(&[b'x'; 4000]);
        }
        symlink("/dev/full", site.path("slow")).unwrap();
        let json = |path, more| format!("[[queue.app.sink]]\ntype='file'\npath='{path}'\nformat='json'\n{more}\n");
        let sinks = json("slow", "spool = '16MiB'") + &json("good", "");
        for round in 0..3 {
            let daemon = site.start(&mut configure(&site, &sinks));
            assert!(db.flush(None));
            for number in 0..2000 {
                web.log(Level::Error, number.to_string(), &[("round", &[round])]).unwrap();
                db.append_wait(b"\xff\n", None).unwrap();
            }
            daemon.reload();
            assert!(db.flush(None));
            if round != 1 {
                assert!(daemon.stop().contains("leaving a backlog of"));
            }
        }
        let waiting = Inspector::open(spool(&site)).unwrap().status().unwrap().pending;
        assert_eq!((sink(&site, "slow").backlog, sink(&site, "slow").state), (waiting, State::Stopped));
        repair(&site);
        site.start(&mut configure(&site, &sinks)).stop();
        assert!(site.read("good").contains(r#"{"event":"dropped","count":3,"#));
        assert_same(&site.read("slow"), &site.read("good"));
        assert_eq!(sink(&site, "slow").delivered, site.status("app").delivered);
    }
}

#[test]
fn kills_at_any_moment_leave_files_behind_relays_exact() {
    let site = Site::default();
    let sinks = file_sink("app", "spooled", "spool = '64MiB'") + &file_sink("app", "direct", "");
    let (load, mut random) = (Load::on(site.producer("app"), ""), fastrand::Rng::with_seed(12));
    for _ in 0..60 {
        let _daemon = site.start(&mut configure(&site, &sinks));
        let wanted = site.status("app").delivered + random.u64(1..2000);
        eventually("records flow", || site.status("app").delivered >= wanted);
    }
    let total = load.finish();
    site.start(&mut configure(&site, &sinks)).stop();
    ["spooled", "direct"].iter().for_each(|name| assert_same(&site.read(name), &numbers(0..total)));
}

#[test]
fn a_kill_at_each_step_of_filling_a_relay_repeats_nothing() {
    for fault in ["publish", "grown", "claim", "pinned", "pinned:kill:2", "publish:kill:3", "staged", "committed"] {
        let site = Site::default();
        append(&mut site.producer("app"), 0..20_000);
        let sinks = file_sink("app", "log", "best_effort = true");
        let fault = if fault.contains(':') { fault.into() } else { format!("{fault}:kill") };
        assert_eq!(site.run(site.configure(&sinks).env("SHMQ_FAULT", &fault)).0, None, "{fault}");
        site.start(&mut site.configure(&sinks)).stop();
        assert_same(&site.read("log"), &numbers(0..20_000));
    }
}

#[test]
fn a_full_spool_has_the_queue_wait_and_loses_nothing() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(8 << 20)).unwrap();
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
    append(&mut queue.producer("test").unwrap(), 0..100_000);
    eventually("it shows", || site.status("app").consumer_status.contains("its spool is full"));
    assert!(site.status("app").pending > 0);
    repair(&site);
    wait_until_caught_up(&site);
    eventually("all is well", || site.status("app").consumer_status.is_empty());
    daemon.stop();
    ["slow", "good"].iter().for_each(|name| assert_same(&site.read(name), &numbers(0..100_000)));
}

#[test]
fn a_spool_whose_sink_has_left_is_kept_and_reported_and_serves_when_it_is_back() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
    deliver(&mut producer, 0..1000);
    configure(&site, &file_sink("app", "good", ""));
    daemon.reload();
    daemon.wait_for("is kept with a backlog of 1000");
    daemon.stop();
    let messages = site.start(&mut configure(&site, &file_sink("app", "good", ""))).stop();
    assert_eq!(messages.matches("is kept with a backlog of 1000").count(), 1, "{messages}");
    assert_eq!((sink(&site, "slow").state, sink(&site, "slow").backlog), (State::Removed, 1000));
    let messages = site.start(&mut configure(&site, &file_sink("other", "good", ""))).stop();
    assert!(messages.contains("is kept with a backlog of 1000"), "{messages}");

    // Without its spool in the configuration, the sink still gets the old records first.
    let path = spool(&site);
    repair(&site);
    append(&mut producer, 1000..2000);
    let daemon = site.start(&mut configure(&site, &file_sink("app", "slow", "")));
    eventually("the spool goes", || !path.exists() && sink(&site, "slow").relay.is_none());
    deliver(&mut producer, 2000..3000);
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..3000));
}

#[test]
fn a_spool_gets_its_new_size_once_it_is_empty() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
    deliver(&mut producer, 0..1000);
    failing_beside_good(&site, "spool = '2MiB'");
    daemon.reload();
    daemon.wait_for("its spool has 1 MiB, and gets 2 MiB once it is empty");
    deliver(&mut producer, 1000..2000);
    repair(&site);
    daemon.wait_for("has a spool of 2 MiB");
    deliver(&mut producer, 2000..3000);
    daemon.stop();
    assert_eq!(spool(&site).metadata().unwrap().len(), 2 << 20);
    ["slow", "good"].iter().for_each(|name| assert_same(&site.read(name), &numbers(0..3000)));
}

#[test]
fn damage_within_a_spool_costs_a_few_records_and_each_is_counted() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '4MiB'"));
    deliver(&mut producer, 0..50_000);
    daemon.stop();
    let at = fs::read(spool(&site)).unwrap().windows(5).position(|bytes| bytes == b"25000").unwrap();
    fs::File::options().write(true).open(spool(&site)).unwrap().write_all_at(&[0xAA; 300], at as u64 - 100).unwrap();
    repair(&site);
    let messages = site.start(&mut with_spool_as_it_is(&site)).stop();
    let (missed, text) = (sink(&site, "slow").missed as usize, site.read("slow"));
    assert!(messages.contains(&format!("is damaged, and has lost {missed} of its records")), "{messages}");
    assert!((1..3000).contains(&missed) && text.ends_with(&numbers(28_000..50_000)), "{missed}");
    assert_eq!(text.lines().count() + missed, 50_000);
}

fn with_spool_as_it_is(site: &Site) -> Command {
    configure(site, &(file_sink("app", "slow", "spool = '4MiB'") + &file_sink("app", "good", "")))
}

#[test]
fn a_spool_that_cannot_be_read_is_set_aside_and_counted_and_costs_the_others_nothing() {
    for is_running in [false, true] {
        let site = Site::default();
        let mut producer = site.producer("app");
        let mut daemon = site.start(&mut failing_beside_good(&site, "spool = '4MiB'"));
        deliver(&mut producer, 0..1000);
        if !is_running {
            daemon.stop();
            fs::File::options().write(true).open(spool(&site)).unwrap().write_all_at(b"rubbish", 0).unwrap();
            daemon = site.start(&mut with_spool_as_it_is(&site));
        } else {
            fs::File::options().write(true).open(spool(&site)).unwrap().set_len(0).unwrap();
        }
        deliver(&mut producer, 1000..2000);
        daemon.wait_for("its spool is damaged, so it is kept as");
        repair(&site);
        wait_until_caught_up(&site);
        daemon.stop();
        assert_eq!((sink(&site, "slow").missed, fs::read_dir(site.path("state")).unwrap().count()), (1000, 2));
        assert_same(&site.read("slow"), &numbers(1000..2000));
        assert_same(&site.read("good"), &numbers(0..2000));
    }
}

#[test]
fn a_sink_whose_spool_cannot_be_made_misses_records_only_if_it_is_best_effort() {
    for is_best_effort in [false, true] {
        let site = Site::default();
        fs::write(site.path("state"), "a file").unwrap();
        let mut producer = site.producer("app");
        let keys = format!("spool = '4MiB'\nbest_effort = {is_best_effort}");
        let daemon = site.start(&mut failing_beside_good(&site, &keys));
        daemon.wait_for("has no spool, and its records wait in");
        let count = if is_best_effort { 100_000 } else { 10_000 };
        append(&mut producer, 0..count);
        eventually("it shows", || site.status("app").consumer_status.contains("No space left"));
        assert!(site.status("app").consumer_status.contains("it has no spool"));
        if is_best_effort {
            assert!(producer.flush(None) && sink(&site, "slow").missed > 0);
            repair(&site);
        }
        fs::remove_file(site.path("state")).unwrap();
        daemon.wait_for("has a spool of 4 MiB");
        assert!(producer.flush(None));
        if !is_best_effort {
            repair(&site);
        }
        eventually("all is well", || site.status("app").consumer_status.is_empty());
        daemon.stop();
        assert_same(&site.read("good"), &numbers(0..count));
        let missed = sink(&site, "slow").missed as usize;
        assert_eq!((site.read("slow").lines().count() + missed, missed > 0), (count, is_best_effort));
    }
}

#[test]
fn a_record_too_large_for_the_spool_is_counted_and_the_rest_go_on() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(8 << 20)).unwrap();
    queue.producer("test").unwrap().append_batch(&["0", &"x".repeat(1 << 20), "1"]).unwrap();
    let messages = site.start(&mut configure(&site, &file_sink("app", "slow", "spool = '1MiB'"))).stop();
    assert!(messages.contains("its spool is too small for a record"), "{messages}");
    assert_eq!((site.read("slow"), sink(&site, "slow").missed), (numbers(0..2), 1));
}

#[test]
fn a_removed_queue_and_its_successor_share_a_spool() {
    let site = Site::default();
    let mut old = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '4MiB'"));
    deliver(&mut old, 0..100);
    fs::remove_file(site.path("app")).unwrap();
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for("reloaded");
    deliver(&mut site.producer("app"), 100..200);
    deliver(&mut old, 200..300);
    repair(&site);
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..300));
}

#[test]
fn a_relay_takes_no_producer_and_goes_with_its_queue_unless_records_wait() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..10);
    site.start(&mut failing_beside_good(&site, "best_effort = true")).stop();
    let relay = Queue::open(spool(&site)).unwrap();
    assert!(relay.producer("stray").unwrap_err().to_string().contains("it is a relay"));
    assert!(Queue::remove(site.path("app")).unwrap_err().to_string().contains("records wait for a sink"));
    relay.consumer().unwrap().take(Limit::default()).unwrap().ack();
    Queue::remove(site.path("app")).unwrap();
    assert_eq!(site.names(".app"), [""; 0]);
}

#[test]
fn each_sink_gets_the_tags_that_it_asks_for() {
    let site = Site::default();
    let queue = site.queue("app");
    let tags: [&[u8]; 5] = [b"web", b"web/debug", b"db", b"dbx", b"\xffweb"];
    let mut producers = tags.map(|tag| queue.producer(tag).unwrap());
    for number in 0..10 {
        producers[number % 5].append(number.to_string().as_bytes()).unwrap();
    }
    while producers[2].append(&[b'x'; 4000]).is_ok() {}
    let sinks = [
        ("some", "tags = ['web*', 'd?']\nexclude_tags = ['db', '*/debug']", "0\n5\n"),
        ("spooled", "tags = 'web*'\nspool = '1MiB'", "0\n1\n5\n6\n"),
        ("others", "exclude_tags = ['[wd]*']", "4\n9\n"),
    ];
    let config = sinks.map(|(path, keys, _)| file_sink("app", path, keys)).concat();
    let messages = site.start(&mut configure(&site, &config)).stop();
    for (path, _, expected) in sinks {
        assert_eq!((site.read(path), sink(&site, path).delivered), (expected.into(), expected.len() as u64 / 2));
    }
    assert!(!messages.contains("dropped"), "a sink was told of another tag's drops: {messages}");
}

#[test]
fn bad_values_of_the_keys_for_pace_and_routing_are_refused_with_their_cause() {
    let site = Site::default();
    for (top, keys, cause) in [
        ("", "spool = '1GiB'", "a spool needs a folder"),
        ("state_dir = 's'", "spool = 100", "give 1MiB to 1TiB"),
        ("state_dir = '~/s'", "", "give its path in full"),
        ("metrics = 9464", "", "expected HOST:PORT"),
        ("metrics = 'http://localhost:9464'", "", "expected HOST:PORT"),
        ("", "tags = []", "would get nothing"),
        ("", "tags = ['[a']", "is not a pattern"),
        ("", "exclude_tags = 7", "expected a list of tags"),
    ] {
        let (code, messages) =
            site.run(site.configure(format!("{top}\n{}", file_sink("app", "log", keys))).arg("--check"));
        assert!(code == Some(1) && messages.contains(cause) && messages.contains(", line "), "{keys}: {messages}");
    }
    let mut from_systemd = site.configure(file_sink("app", "log", "spool = '1MiB'"));
    site.start(from_systemd.env("STATE_DIRECTORY", format!("{}:/nowhere", site.path("state").display()))).stop();
    assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 1);
}

#[test]
fn usr1_reopens_the_files_and_usr2_does_nothing() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw"));
    deliver(&mut producer, 0..10);
    fs::rename(site.path("log"), site.path("old")).unwrap();
    daemon.signal(Signal::SIGUSR2);
    daemon.signal(Signal::SIGUSR1);
    eventually("the file is there again", || site.path("log").exists());
    deliver(&mut producer, 10..20);
    daemon.stop();
    assert_eq!((site.read("old"), site.read("log")), (numbers(0..10), numbers(10..20)));
}

fn install_certificate(site: &Site) {
    fs::write(site.path("ca.pem"), include_str!("authority.pem")).unwrap();
}

/// A daemon with one record in a relay, whose sink has lost its certificate in a reload.
fn relay_without_its_sink(site: &Site) -> (Daemon, TcpListener) {
    install_certificate(site);
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    collector.set_nonblocking(true).unwrap();
    let keys = format!("endpoint='https://{}'\nca_file='ca.pem'\ntimeout='10m'", collector.local_addr().unwrap());
    let mut producer = site.producer("app");
    let daemon = site.start(&mut site.configure(format!("[[queue.app.sink]]\ntype='otlp'\nbest_effort=true\n{keys}")));
    deliver(&mut producer, 0..1);
    let mut connection = None;
    eventually("the sink connects", || {
        connection = collector.accept().ok();
        connection.is_some()
    });

    // The relay's reader waits for the handshake, and so reopens its sink only once the connection is closed.
    daemon.reload();
    fs::remove_file(site.path("ca.pem")).unwrap();
    drop(connection);
    daemon.wait_for("cannot open otlp");
    (daemon, collector)
}

#[test]
fn a_relay_whose_sink_could_not_be_reopened_gets_it_back() {
    let site = Site::default();
    let (_daemon, collector) = relay_without_its_sink(&site);
    install_certificate(&site);
    eventually("the sink connects again", || collector.accept().is_ok());
}

#[test]
fn a_daemon_that_stops_without_that_sink_says_where_the_backlog_is() {
    let site = Site::default();
    let (daemon, _collector) = relay_without_its_sink(&site);
    assert!(daemon.stop().contains("leaving a backlog of 1"));
}
