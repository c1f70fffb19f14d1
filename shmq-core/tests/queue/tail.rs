//! A reader that begins near the end of a backlog gives what one that reads all of it ends with.

use std::fs::File;
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use shmq_core::internal::{HistoryWriter, LogReader, Proxy, Sender};
use shmq_core::{Consumer, Entry, Limit, Options, Producer, Record, WhenFull};

use crate::sandbox::{ORDERS, Sandbox, word};

fn read_on(reader: &mut LogReader) -> Vec<String> {
    let mut words = Vec::new();
    while let Some(page) = reader.next_page().unwrap() {
        words.extend(page.entries().map(|entry| match entry {
            Entry::Record(record) => format!("{} {}", record.origin().tag().escape_ascii(), word(entry).trim_end()),
            Entry::Loss(_) => word(entry),
        }));
    }
    words
}

fn near_end(queue: &Sandbox, count: usize, tag: &str) -> LogReader {
    let mut reader = LogReader::open(queue.path()).unwrap();
    reader.rewind_to_last(count, |record: &Record<'_>| record.origin().tag().starts_with(tag.as_bytes())).unwrap();
    reader
}

/// What comes after the record of `tag` that is ahead of its last `count`.
fn last<'a>(words: &'a [String], count: usize, tag: &str) -> &'a [String] {
    let records = words.iter().enumerate().filter(|(_, word)| !word.starts_with('<') && word.starts_with(tag));
    &words[records.rev().nth(count).map_or(0, |(index, _)| index + 1)..]
}

/// Checks the last `count` records whose tag begins with `tag`, and tells how many entries were read for them.
#[track_caller]
fn assert_tail_is_right(queue: &Sandbox, whole: &[String], count: usize, tag: &str) -> usize {
    let tail = read_on(&mut near_end(queue, count, tag));
    assert!(last(&tail, count, tag) == last(whole, count, tag), "the last {count} of {tag:?}");
    tail.len()
}

fn whole(queue: &Sandbox) -> Vec<String> {
    read_on(&mut LogReader::open(queue.path()).unwrap())
}

fn append(producer: &mut Producer, numbers: std::ops::Range<usize>) {
    numbers.for_each(|number| producer.append(format!("{number:<200}").as_bytes()).unwrap());
}

fn queue_of(mebibytes: u64) -> Sandbox {
    Sandbox::new(Options::new().size(mebibytes << 20).producers(8).max_record(4096))
}

#[test]
fn a_tail_has_the_origins_and_the_drops_of_a_whole_reading() {
    for seed in 0..12 {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let queue =
            Sandbox::new(Options::new().size(16 << 20).producers(8).max_record(4096).order(ORDERS[seed as usize % 2]));
        let open = |tag: String| Proxy::new(queue.producer(tag).unwrap());
        let mut lanes = ["a", "b", "c"].map(|tag| open(tag.into()));
        for step in 0..30 {
            let lane = &mut lanes[random.usize(..3)];
            let records = 0..[1, 40, 400, 6000][random.usize(..4)];
            let message = |number| format!("{step}.{number:<200}");
            match random.u8(..8) {
                0 => *lane = open(format!("a{step}")),
                1 => lane.producer().set_tag(format!("b{step}")).unwrap(),
                2 => lane.count_drops(random.u64(1..9)),
                3 => records.for_each(|number| {
                    let sender = Sender { pid: 7, uid: 7, tag: b"c-sender" };
                    let _ = lane.append_all(sender, [message(number).as_bytes()], WhenFull::Drop);
                }),
                _ => records.for_each(|number| _ = lane.producer().append(message(number).as_bytes())),
            }
        }
        let whole = whole(&queue);
        for (count, tag) in [(0, ""), (10, ""), (3000, ""), (10, "a"), (500, "b"), (1, "c"), (1, "nobody")] {
            assert_tail_is_right(&queue, &whole, count, tag);
        }
    }
}

#[test]
fn a_tail_reads_nothing_of_a_lane_but_its_end() {
    let queue = queue_of(16);
    let mut flooder = queue.producer("flooder").unwrap();
    while flooder.append(&[b' '; 200]).is_ok() {}
    drop(flooder);
    append(&mut queue.producer("successor").unwrap(), 0..3);
    let whole = whole(&queue);
    // A reader that went through this would take the lane for damaged.
    File::options().write(true).open(queue.path()).unwrap().write_all_at(&vec![0xff; 8 << 20], 1 << 20).unwrap();
    assert!(assert_tail_is_right(&queue, &whole, 10, "") < 1000);
}

#[test]
fn frames_within_a_payload_are_not_taken_for_the_lanes_own() {
    const LEN: u64 = 4000;
    let queue = queue_of(4);
    let mut producer = queue.producer("true").unwrap();
    // A lane begins with an origin's frame. These records end before the producer states that again.
    for payload_at in (112 + 16..).step_by(16 + LEN as usize).take(250) {
        let empty_record_at = |position: u64| [1, u64::from(!((position >> 3) as u16)) << 48];
        let heads = (payload_at..payload_at + LEN).step_by(16).flat_map(empty_record_at);
        producer.append(&heads.flat_map(u64::to_ne_bytes).collect::<Vec<_>>()).unwrap();
    }
    let whole = whole(&queue);
    let tail = read_on(&mut near_end(&queue, 3, ""));
    assert!((4..20).contains(&tail.len()) && whole.ends_with(&tail), "{} entries", tail.len());
}

#[test]
fn no_damage_makes_a_tail_fail_or_go_on_for_ever() {
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let queue = queue_of(1);
        append(&mut queue.producer("web").unwrap(), 0..3000);
        let file = File::options().write(true).open(queue.path()).unwrap();
        for _ in 0..random.u8(1..40) {
            // Half of it goes to the first lane's words and the block table.
            let words = if random.bool() { 576..1600 } else { 1600..90_000 };
            let value = random.u64(..) >> random.u8(..64);
            file.write_all_at(&value.to_ne_bytes(), 8 * random.u64(words)).unwrap();
        }
        assert!(read_on(&mut near_end(&queue, 10, "")).len() < 4000, "seed {seed}");
    }
}

/// Moves up to `batches` into the history, as shmqd does.
fn keep(consumer: &mut Consumer, history: &mut HistoryWriter, batches: usize) {
    for _ in 0..batches {
        let mut batch = consumer.take(Limit::default()).unwrap();
        if batch.is_empty() {
            return;
        }
        batch.pin();
        history.add(&batch, |_, _, _| {}).unwrap();
        batch.ack();
    }
}

#[test]
fn what_a_tail_has_passed_over_does_not_come_from_the_history() {
    for (history_size, is_overtaken) in [(256 << 10, false), (16 << 20, false), (16 << 20, true)] {
        let queue = queue_of(8);
        let mut history = HistoryWriter::create(&queue, history_size, None).unwrap();
        history.attach(&queue).unwrap();
        let mut consumer = queue.consumer().unwrap();
        let mut lane = Proxy::new(queue.producer("web").unwrap());
        append(lane.producer(), 0..5000);
        lane.count_drops(5);
        append(lane.producer(), 5000..20_000);
        keep(&mut consumer, &mut history, 2);

        let mut reader = near_end(&queue, 10, "");
        keep(&mut consumer, &mut history, if is_overtaken { usize::MAX } else { 2 });
        if is_overtaken {
            // These take the blocks that the reader was about to read.
            append(&mut queue.producer("other").unwrap(), 0..28_000);
        }
        let tail = read_on(&mut reader);
        let expected: Vec<_> = (20_000 - tail.len()..20_000).map(|number| format!("web {number}")).collect();
        assert!((10..1000).contains(&tail.len()) && tail == expected, "{tail:?}");
        if !is_overtaken {
            reader.follow();
            lane.count_drops(2);
            append(lane.producer(), 20_000..20_001);
            keep(&mut consumer, &mut history, usize::MAX);
            assert_eq!(read_on(&mut reader), ["<dropped 2 web>", "web 20000"]);
        }
    }
}

#[test]
fn a_record_that_comes_in_among_those_long_since_shown_is_given_once() {
    let queue = queue_of(16);
    let mut history = HistoryWriter::create(&queue, 16 << 20, None).unwrap();
    history.attach(&queue).unwrap();
    let mut busy = queue.producer("busy").unwrap();
    (0..100_000).for_each(|number| busy.append(number.to_string().as_bytes()).unwrap());
    let mut reader = LogReader::open(queue.path()).unwrap();
    reader.follow();
    assert_eq!(read_on(&mut reader).len(), 100_000);

    // As if its producer had been paused between taking a stamp and publishing.
    queue.producer("paused").unwrap().append(b"the late record").unwrap();
    let bytes = std::fs::read(queue.path()).unwrap();
    let payload_at = 8 * bytes.chunks(8).position(|word| word == b"the late").unwrap() as u64;
    File::options()
        .write(true)
        .open(queue.path())
        .unwrap()
        .write_all_at(&1_u64.to_ne_bytes(), payload_at - 16)
        .unwrap();
    keep(&mut queue.consumer().unwrap(), &mut history, usize::MAX);
    assert_eq!(read_on(&mut reader), ["paused the late record"]);
}
