//! Figures by tag and by level: what the counter keeps, and what a reader adds to it.

use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;

use shmq_core::{Consumer, Inspector, Level, Limit, Options, Producer, Queue};
use shmq_figures::metrics::{Sample, render};
use shmq_figures::traffic::{Counter, MAX_TAGS, TABLE_SIZE, TagFigures, Traffic};

const SIZE: u64 = 4 << 20;

struct Site {
    queue: Queue,
    producer: Producer,
    consumer: Consumer,
    counter: Counter,
    _folder: tempfile::TempDir,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let queue = Queue::create(folder.path().join("app"), &Options::new().size(SIZE).producers(4)).unwrap();
        let (producer, consumer) = (queue.producer("first").unwrap(), queue.consumer().unwrap());
        Self { counter: Counter::of(&queue), queue, producer, consumer, _folder: folder }
    }

    fn append(&mut self, tag: impl AsRef<[u8]>, records: usize) {
        self.producer.set_tag(tag).unwrap();
        (0..records).for_each(|_| self.producer.append(b"12345").unwrap());
    }

    fn deliver(&mut self) {
        loop {
            let batch = self.consumer.take(Limit::default()).unwrap();
            if batch.is_empty() {
                return;
            }
            self.counter.ack_prefix(batch, usize::MAX);
        }
    }

    fn sample(&self) -> Sample {
        Sample::with_traffic(&Inspector::open(self.queue.path()).unwrap()).unwrap()
    }

    /// Also checks that it adds up.
    #[track_caller]
    fn traffic(&self) -> Traffic {
        let Sample { status, traffic, .. } = self.sample();
        let sum = |figure: fn(&TagFigures) -> u64| traffic.by_tag.iter().map(figure).sum::<u64>();
        let sums = [sum(|tag| tag.appended), sum(|tag| tag.dropped), sum(|tag| tag.pending)];
        assert_eq!(sums, [status.appended, status.dropped, status.pending]);
        assert_eq!(traffic.by_level.iter().map(|level| level.appended).sum::<u64>(), status.appended);
        assert!(traffic.named().len() <= 2 * MAX_TAGS);
        traffic
    }

    #[track_caller]
    fn appended(&self, tag: &str) -> u64 {
        self.traffic().by_tag.iter().find(|known| known.tag == tag.as_bytes()).map_or(0, |known| known.appended)
    }
}

#[test]
fn a_record_counts_once_whether_it_waits_is_retried_or_is_delivered() {
    let mut site = Site::new();
    site.append("web", 10);
    site.producer.log(Level::Error, "123", &[]).unwrap();
    for acknowledged in [0, 0, 4, 0, 7] {
        let mut batch = site.consumer.take(Limit::default()).unwrap();
        batch.pin();
        site.counter.ack_prefix(batch, acknowledged);
        site.counter = Counter::of(&site.queue);
        let Traffic { by_tag, by_level } = site.traffic();
        assert_eq!((by_tag[0].appended, by_tag[0].bytes, by_tag[0].recent), (11, 53, 11));
        assert_eq!([3, 6].map(|level| (by_level[level].appended, by_level[level].bytes)), [(1, 3), (10, 50)]);
    }
    assert_eq!(site.traffic().by_tag[0].counted.records, 11);
}

#[test]
fn what_another_consumer_takes_goes_to_other() {
    let mut site = Site::new();
    site.append("web", 10);
    site.deliver();
    site.append("web", 5);
    site.consumer.take(Limit::default()).unwrap().ack();
    assert_eq!((site.appended("web"), site.appended("")), (10, 5));
    site.counter = Counter::of(&site.queue);
    assert_eq!((site.appended("web"), site.traffic().by_tag[1].counted.records), (10, 5));
}

#[test]
fn a_late_flooder_is_named_among_thousands_of_tags_and_keeps_its_row() {
    let mut site = Site::new();
    // All but one row go to tags that are larger than the flooder, and then silent.
    for number in 1..MAX_TAGS {
        site.append(format!("old{number}"), 3000);
        site.deliver();
    }
    let mut passers_by = (0..).map(|number| format!("job{number}"));
    passers_by.by_ref().take(3000).for_each(|tag| site.append(tag, 1));
    site.deliver();
    for _ in 0..500 {
        site.append("flooder", 20);
        passers_by.by_ref().take(20).for_each(|tag| site.append(tag, 1));
        site.deliver();
    }
    let counted = site.appended("flooder");
    assert!((9500..=10_000).contains(&counted), "{counted}");

    site.counter = Counter::of(&site.queue);
    passers_by.take(10_000).for_each(|tag| site.append(tag, 1));
    site.deliver();
    assert_eq!(site.traffic().by_tag[0].tag, b"flooder");
    assert_eq!(
        (site.appended("flooder"), site.queue.path().metadata().unwrap().len()),
        (counted, SIZE + TABLE_SIZE as u64)
    );
}

#[test]
fn a_late_flooder_is_named_in_a_backlog_of_thousands_of_tags() {
    let mut site = Site::new();
    for number in 0..12_000 {
        site.append(format!("job{number}"), 1);
        if number >= 11_000 {
            site.append("flooder", 1);
        }
    }
    assert_eq!((&*site.traffic().by_tag[0].tag, site.appended("flooder")), (&b"flooder"[..], 1000));
}

#[test]
fn the_drops_of_producers_that_never_got_a_record_in_count_for_their_tag() {
    let mut site = Site::new();
    // Their lanes name these as the last to have appended.
    let workers = [(); 2].map(|()| site.queue.producer("worker").unwrap());
    workers.into_iter().for_each(|mut worker| worker.append(b"bye").unwrap());
    site.deliver();
    site.append("innocent", 1);
    let mut first = site.queue.producer("flooder").unwrap();
    while first.append(&[0; 1000]).is_ok() {}
    drop(first);
    for _ in 0..50 {
        site.queue.producer("flooder").unwrap().append(&vec![0; 900_000]).unwrap_err();
    }
    for _ in ["waiting", "delivered"] {
        let flooder = &site.traffic().by_tag[0];
        assert_eq!((&*flooder.tag, flooder.dropped, flooder.has_recent_drops), (&b"flooder"[..], 51, true));
        site.deliver();
    }
}

#[test]
fn a_tag_that_was_busy_two_minutes_ago_comes_after_one_that_is_now() {
    let mut site = Site::new();
    site.append("web", 10);
    site.deliver();
    let file = OpenOptions::new().read(true).write(true).open(site.queue.path()).unwrap();
    let mut minute = [0; 8];
    file.read_exact_at(&mut minute, SIZE + 8).unwrap();
    file.write_all_at(&(u64::from_ne_bytes(minute) - 2).to_ne_bytes(), SIZE + 8).unwrap();
    site.counter = Counter::of(&site.queue);
    assert_eq!(site.traffic().by_tag[0].recent, 0);
    site.append("new", 1);
    site.deliver();
    let order: Vec<_> = site.traffic().named().iter().map(|tag| (tag.appended, tag.recent)).collect();
    assert_eq!(order, [(1, 1), (10, 0)]);
}

#[test]
fn tags_that_look_alike_are_different_series() {
    let mut site = Site::new();
    let tags: [&[u8]; 7] = [b"a\n", b"a\\n", b"a\\\n", b"\xff", b"\\xff", b"\"} 1\n", b""];
    tags.iter().for_each(|tag| site.append(tag, 1));
    site.deliver();
    let metrics = render(&[("app", Some(&site.sample()))], false);
    let series: std::collections::HashSet<_> =
        metrics.lines().filter(|line| line.starts_with("shmq_tag_delivered_records_total{")).collect();
    assert!(series.len() == tags.len() && series.iter().all(|line| line.ends_with("\"} 1")), "{metrics}");
}

#[test]
fn any_bytes_in_the_table_can_be_read_and_counted_on() {
    let mut site = Site::new();
    let file = OpenOptions::new().write(true).open(site.queue.path()).unwrap();
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..random.choice([1, 20, 2000]).unwrap() {
            let values = [0, 1, u64::MAX, random.u64(..100), random.u64(..)];
            let (value, end) = (random.choice(values).unwrap(), random.choice([1, 64, TABLE_SIZE as u64 / 8]).unwrap());
            file.write_all_at(&value.to_ne_bytes(), SIZE + 8 * random.u64(..end)).unwrap();
        }
        render(&[("app", Some(&site.sample()))], false);
        site.counter = Counter::of(&site.queue);
        site.append(format!("after{seed}"), 7);
        site.deliver();
        assert_eq!(site.appended(&format!("after{seed}")), 7, "seed {seed}");
    }
}
