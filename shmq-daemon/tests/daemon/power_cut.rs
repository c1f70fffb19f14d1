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
