//! Spools whose pages are each of another moment, as a power cut leaves them. `system/` cuts a real file system.

use std::fs;
use std::os::unix::fs::symlink;

use shmq_core::{Inspector, Limit, Queue};

use crate::relays::{configure, repair, sink, spool, wait_until_caught_up};
use crate::site::{PATIENCE, Site, assert_same, eventually, file_sink};

const PAGE: usize = 4096;

/// Its length makes many records span pages, and each of its pieces shows whose it is.
fn line(number: usize) -> String {
    format!("{number:07} ").repeat(1 + number % 40)
}

fn deliver(site: &Site, numbers: std::ops::Range<usize>) {
    let mut producer = site.producer("app");
    numbers.for_each(|number| producer.append_wait(line(number).as_bytes(), Some(PATIENCE)).unwrap());
    assert!(producer.flush(Some(PATIENCE)));
}

/// The numbers of `lines`, which must be whole and in order.
#[track_caller]
fn numbers_in<'a>(lines: impl Iterator<Item = &'a str>) -> Vec<usize> {
    let number_of = |found: &str| found.get(..7)?.parse().ok().filter(|&number| line(number) == found);
    let numbers: Vec<_> = lines.map(|found| number_of(found).unwrap_or_else(|| panic!("{found:?} is wrong"))).collect();
    assert!(numbers.is_sorted_by(|one, next| one < next), "a record is stale");
    numbers
}

#[test]
fn no_mixture_of_older_and_newer_pages_yields_a_wrong_record_or_costs_one_that_was_synced() {
    let site = Site::default();
    let sinks = file_sink("app", "slow", "spool = '2MiB'");
    let fail = || fs::remove_file(site.path("slow")).or(Ok(())).and_then(|()| symlink("/dev/full", site.path("slow")));
    // The blocks have had an earlier use, and the consumer is in the middle of a publication.
    let daemon = site.start(&mut configure(&site, &sinks));
    deliver(&site, 0..20_000);
    wait_until_caught_up(&site);
    fail().unwrap();
    deliver(&site, 20_000..23_000);
    drop(daemon);
    let path = spool(&site);
    let acknowledge = |count| {
        (0..count)
            .for_each(|_| Queue::open(&path).unwrap().consumer().unwrap().take(Limit::entries(500)).unwrap().ack())
    };
    acknowledge(1);
    let synced = fs::read(&path).unwrap();
    acknowledge(3);
    let first_unsent = 23_000 - Inspector::open(&path).unwrap().status().unwrap().pending as usize;
    let daemon = site.start(&mut configure(&site, &sinks));
    deliver(&site, 23_000..28_000);
    drop(daemon);
    let latest = fs::read(&path).unwrap();

    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let share = [3, 50, 97][seed as usize % 3];
        let pages = synced.chunks(PAGE).zip(latest.chunks(PAGE)).enumerate();
        // The first two pages have the tables, and come in every combination.
        let is_new =
            |random: &mut fastrand::Rng, page| if page < 2 { seed >> page & 1 == 1 } else { random.u32(..100) < share };
        fs::write(
            &path,
            pages
                .flat_map(|(page, (old, new))| if is_new(&mut random, page) { new } else { old })
                .copied()
                .collect::<Vec<_>>(),
        )
        .unwrap();
        let inspector = Inspector::open(&path).unwrap();
        let (mut peek, mut peeked) = (inspector.peek(), Vec::new());
        while let Some(entries) =
            Some(peek.next_entries(Limit::default()).unwrap()).filter(|entries| entries.clone().count() > 0)
        {
            peeked.extend(entries.records().map(|record| String::from_utf8_lossy(record.message()).into_owned()));
        }
        numbers_in(peeked.iter().map(String::as_str));

        Queue::remove_by_force(site.path("app")).unwrap();
        repair(&site);
        site.queue("app");
        let daemon = site.start(&mut configure(&site, &sinks));
        deliver(&site, 30_000..32_000);
        let messages = daemon.stop();
        let found = numbers_in(site.read("slow").lines());
        let expected = (first_unsent..23_000).chain(30_000..32_000);
        assert!(expected.into_iter().all(|number| found.binary_search(&number).is_ok()), "seed {seed}: {messages}");
        assert!(messages.contains("as after a power cut"), "seed {seed}: {messages}");
    }
}

#[test]
fn what_a_cut_has_taken_is_counted_exactly_if_the_queue_has_outlived_it_and_a_kill_is_no_cut() {
    let site = Site::default();
    symlink("/dev/full", site.path("slow")).unwrap();
    let json = "[[queue.app.sink]]\ntype='file'\npath='slow'\nformat='json'\nspool='2MiB'";
    let daemon = site.start(&mut configure(&site, json));
    deliver(&site, 0..1000);
    drop(daemon);
    let synced = fs::read(spool(&site)).unwrap();
    let daemon = site.start(&mut configure(&site, json));
    deliver(&site, 1000..1300);
    assert!(!daemon.messages().contains("power cut"));
    drop(daemon);
    fs::write(spool(&site), synced).unwrap();
    repair(&site);
    let daemon = site.start(&mut configure(&site, json));
    daemon.wait_for("its last 300 records are lost");
    eventually("the sink is told", || site.read("slow").lines().count() == 1001);
    assert_eq!(sink(&site, "slow").missed, 300);
    assert_same(site.read("slow").lines().last().unwrap().get(..30).unwrap(), r#"{"event":"missed","count":300,"#);
}

#[test]
fn what_one_cut_has_taken_does_not_come_back_after_the_next() {
    let site = Site::default();
    symlink("/dev/full", site.path("slow")).unwrap();
    let mut shmqd = configure(&site, &file_sink("app", "slow", "spool = '1MiB'"));
    // The spool as it was synced when it was opened, and as it is after these records.
    let mut images_around = |numbers: std::ops::Range<usize>| {
        let daemon = site.start(&mut shmqd);
        let synced = fs::read(spool(&site)).unwrap();
        numbers.step_by(5).for_each(|first| deliver(&site, first..first + 5));
        drop(daemon);
        (synced, fs::read(spool(&site)).unwrap())
    };
    images_around(0..20);
    // The first cut spares the records' pages and not the tables, and the second every other page.
    let (synced, latest) = images_around(1000..1200);
    fs::write(spool(&site), [&synced[..2 * PAGE], &latest[2 * PAGE..]].concat()).unwrap();
    let (first_cut, mut second_cut) = images_around(2000..2200);
    for (new, old) in second_cut.chunks_mut(PAGE).zip(first_cut.chunks(PAGE)).skip(3).step_by(2) {
        new.copy_from_slice(old);
    }
    fs::write(spool(&site), second_cut).unwrap();
    repair(&site);
    site.start(&mut shmqd).stop();
    let found = numbers_in(site.read("slow").lines());
    assert!(found.starts_with(&Vec::from_iter(0..20)) && found[20..].iter().all(|&number| number >= 2000), "{found:?}");
    assert!(found.len() > 20);
}

#[test]
fn a_kill_while_a_spool_is_drained_costs_no_record_of_a_publication_that_was_read_in_part() {
    for fault in ["committed:kill:2", "committed:kill:3", "free:kill:1", "free:kill:6"] {
        let site = Site::default();
        symlink("/dev/full", site.path("slow")).unwrap();
        let sinks = file_sink("app", "slow", "spool = '8MiB'");
        let daemon = site.start(&mut configure(&site, &sinks));
        (0..20).for_each(|piece| deliver(&site, piece * 1000..(piece + 1) * 1000));
        daemon.stop();
        repair(&site);
        assert_eq!(site.run(configure(&site, &sinks).env("SHMQ_FAULT", fault)).0, None, "{fault}");
        site.start(&mut configure(&site, &sinks)).stop();
        assert_eq!(numbers_in(site.read("slow").lines()).len(), 20_000, "{fault}");
    }
}

#[test]
fn a_spool_that_is_full_of_false_seals_is_soon_passed_over() {
    let site = Site::default();
    symlink("/dev/full", site.path("slow")).unwrap();
    let mut shmqd = configure(&site, &file_sink("app", "slow", "spool = '4MiB'"));
    let daemon = site.start(&mut shmqd);
    deliver(&site, 0..16_000);
    daemon.stop();
    // The blocks of a new spool are used in order, so a position is an offset from the first.
    let mut bytes = fs::read(spool(&site)).unwrap();
    let end = u64::from_ne_bytes(bytes[PAGE + 512..][..8].try_into().unwrap()) & !7;
    let meta = |at: u64, len: u64, kind: u64| len | kind << 32 | 6 << 40 | (!(at >> 3 ^ len) & 0xffff) << 48;
    for at in (0..end - 256).step_by(32) {
        for (offset, word) in [(8, meta(at, 96, 2)), (112, (end - at).min(200_000) << 32), (120, meta(at + 112, 8, 3))]
        {
            bytes[2 * PAGE + (at + offset) as usize..][..8].copy_from_slice(&word.to_ne_bytes());
        }
    }
    fs::write(spool(&site), bytes).unwrap();
    repair(&site);
    site.start(&mut shmqd).stop();
    assert_eq!((site.read("slow"), sink(&site, "slow").missed), (String::new(), 16_000));
}
