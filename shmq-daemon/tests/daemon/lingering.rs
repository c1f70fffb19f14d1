//! After a record the daemon lingers, so that the next one need not wake it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use shmq_core::Producer;

use crate::site::{Daemon, Site, append, deliver, eventually, file_sink};

/// Far longer than a lane stays unparked without lingering.
const PAUSE: Duration = Duration::from_millis(40);
const WORKERS: [&str; 2] = ["pool", "thread"];

fn configuration(keys: &str) -> String {
    format!("[queue.app]\n{keys}\n") + &file_sink("app", "log", "")
}

fn start(site: &Site, keys: &str) -> (Daemon, Producer) {
    let daemon = site.start(&mut site.configure(configuration(keys)));
    let mut producer = site.producer("app");
    deliver(&mut producer, 0..1);
    (daemon, producer)
}

/// The consumer's bell, from where docs/format.md has it: whether it is armed, and how often it has been rung.
fn bell(site: &Site) -> (bool, u32) {
    let mut word = [0; 4];
    File::open(site.path("app")).unwrap().read_exact_at(&mut word, 384).unwrap();
    (u32::from_ne_bytes(word) & 1 == 1, u32::from_ne_bytes(word) >> 1)
}

/// Appends five records, each once the daemon rests with its bell armed. Returns how many of them rang it.
fn rings_of_lone_records(site: &Site, producer: &mut Producer) -> u32 {
    let (_, before) = bell(site);
    for _ in 0..5 {
        std::thread::sleep(PAUSE);
        eventually("the daemon rests", || bell(site).0);
        append(producer, 0..1);
        eventually("the record is delivered", || site.status("app").pending == 0);
    }
    bell(site).1 - before
}

#[test]
fn a_lone_record_wakes_nobody_unless_max_delay_is_zero() {
    for (worker, size) in WORKERS.into_iter().zip(["32MiB", "64KiB"]) {
        let site = Site::default();
        let keys = format!("worker = '{worker}'\nsize = '{size}'");
        let (daemon, mut producer) = start(&site, &keys);
        assert_eq!(rings_of_lone_records(&site, &mut producer), 0);

        site.configure(configuration(&(keys + "\nmax_delay = '0s'")));
        daemon.reload();
        deliver(&mut producer, 0..1);
        assert_eq!(rings_of_lone_records(&site, &mut producer), 5);
        daemon.stop();
    }
}

#[test]
fn the_flag_goes_before_the_configuration() {
    let site = Site::default();
    let daemon = site.start(site.configure(configuration("max_delay = '1s'")).args(["--max-delay", "0s"]));
    assert_eq!(rings_of_lone_records(&site, &mut site.producer("app")), 5);
    daemon.stop();
}

#[test]
fn lingering_ends_with_the_silence_of_some_seconds() {
    let site = Site::default();
    let (daemon, _producer) = start(&site, "size = '1MiB'\nproducers = 16");
    let is_parked = || {
        // The first lane follows the header and the owner table.
        let mut word = [0; 8];
        File::open(site.path("app")).unwrap().read_exact_at(&mut word, 4096 + 512).unwrap();
        u64::from_ne_bytes(word) & 1 == 1
    };
    let start = Instant::now();
    eventually("the lane is parked", is_parked);
    assert!(start.elapsed() > Duration::from_secs(1));
    daemon.stop();
}

/// The longest naps take a second, and end with each second of the boot clock. Once one has begun, this runs `act`,
/// and tells whether all was delivered within that nap.
fn ends_a_nap(site: &Site, act: impl FnOnce()) -> bool {
    let now = || Duration::from(ClockId::CLOCK_BOOTTIME.now().unwrap());
    let first_long_nap = (now() + Duration::from_millis(1600)).as_secs() + 1;
    std::thread::sleep((Duration::from_secs(first_long_nap) + Duration::from_millis(100)).saturating_sub(now()));
    let nap = now().as_secs();
    act();
    eventually("all is delivered", || site.status("app").pending == 0);
    now().as_secs() == nap
}

fn assert_ends_a_nap(what: &str, act: impl Fn(&Site, &mut Producer) + Sync) {
    std::thread::scope(|threads| {
        for worker in WORKERS {
            let act = &act;
            threads.spawn(move || {
                let site = Site::default();
                let (daemon, mut producer) = start(&site, &format!("worker = '{worker}'\nmax_delay = '1h'"));
                // A busy machine may spoil any one attempt.
                eventually("a lone record waits for a nap", || !ends_a_nap(&site, || append(&mut producer, 0..1)));
                eventually(what, || ends_a_nap(&site, || act(&site, &mut producer)));
                daemon.stop();
            });
        }
    });
}

#[test]
fn a_flush_ends_a_nap() {
    assert_ends_a_nap("a flush is prompt", |_, producer| deliver(producer, 0..1));
}

#[test]
fn a_burst_of_two_blocks_ends_a_nap() {
    assert_ends_a_nap("a burst is taken at once", |_, producer| {
        (0..34).for_each(|_| producer.append(&[b'x'; 1000]).unwrap());
    });
}

#[test]
fn a_newcomer_ends_a_nap() {
    assert_ends_a_nap("its record is taken at once", |site, _| append(&mut site.producer("app"), 0..1));
}
