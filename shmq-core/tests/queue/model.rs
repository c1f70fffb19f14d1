//! Seeded random operations, checked against a plain in-memory queue.

use std::collections::VecDeque;

use fastrand::Rng;
use shmq_core::{AppendError, Cause, Entry, Level, Limit, Options, Producer, Record};

use crate::sandbox::{ORDERS, Sandbox, all};

#[derive(Clone, Debug, PartialEq)]
struct Plain {
    tag: Vec<u8>,
    level: Level,
    message: Vec<u8>,
    fields: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Plain {
    fn of(record: Record<'_>) -> Self {
        let fields = record.fields().map(|(key, value)| (key.into(), value.into())).collect();
        Self { tag: record.origin().tag().into(), level: record.level(), message: record.message().into(), fields }
    }
}

#[derive(Default)]
struct Model {
    records: VecDeque<Plain>,
    delivered: u64,
    dropped: u64,
    reported: u64,
    checkpoint: Vec<u8>,
    /// The records at the front that are pinned.
    pinned: usize,
}

fn bytes(random: &mut Rng) -> Vec<u8> {
    let most = [1, 20, 100, 100, 2100, 9000][random.usize(..6)];
    let mut bytes = vec![0; random.usize(..most)];
    random.fill(&mut bytes);
    bytes
}

fn append(producer: &mut Producer, model: &mut Model, random: &mut Rng) {
    let mut plain = Plain { tag: producer.tag().into(), level: Level::Info, message: bytes(random), fields: vec![] };
    let (outcome, records) = match random.u8(..5) {
        0 => {
            plain.level = Level::from_syslog(random.u8(..8)).unwrap();
            plain.fields = (0..random.u8(..3)).map(|key| (vec![b'k'; key.into()], bytes(random))).collect();
            let fields: Vec<_> =
                plain.fields.iter().map(|(key, value)| (str::from_utf8(key).unwrap(), &value[..])).collect();
            (producer.log(plain.level, &plain.message, &fields), vec![plain.clone()])
        }
        1 => {
            let messages: Vec<_> = (0..random.u8(..4)).map(|_| bytes(random)).collect();
            let records = messages.iter().map(|message| Plain { message: message.clone(), ..plain.clone() }).collect();
            (producer.append_batch(&messages), records)
        }
        2 => match producer.reserve(plain.message.len() + [0, 0, 7, 3000][random.usize(..4)]) {
            Ok(mut reservation) => {
                reservation.fill(0xee);
                reservation.truncate(plain.message.len());
                reservation.copy_from_slice(&plain.message);
                if random.u8(..4) == 0 {
                    return reservation.abandon();
                }
                (reservation.commit(), vec![plain])
            }
            Err(error) => (Err(error), vec![plain]),
        },
        _ => (producer.append(&plain.message), vec![plain]),
    };
    match outcome {
        Ok(()) => model.records.extend(records),
        Err(AppendError::Full) => model.dropped += records.len() as u64,
        Err(error) => panic!("{error}"),
    }
}

fn take(
    consumer: &mut shmq_core::Consumer,
    model: &mut Model,
    random: &mut Rng,
    limit: Limit,
    is_whole: bool,
) -> usize {
    consumer.mark().unwrap();
    let mut batch = consumer.take(limit).unwrap();
    let records = batch.records().map(Plain::of).collect::<Vec<_>>();
    let len = batch.len();
    assert!(records.iter().eq(model.records.iter().take(records.len())));
    assert_eq!((batch.checkpoint(), batch.iter().count()), (&model.checkpoint[..], len));
    assert!(model.pinned == 0 || batch.is_replay() && records.len() <= model.pinned);
    if random.u8(..4) == 0 {
        model.pinned = model.pinned.max(records.len());
        batch.pin();
    }
    if random.u8(..4) == 0 {
        model.checkpoint = vec![random.u8(..); random.usize(..40)];
        batch.set_checkpoint(&model.checkpoint).unwrap();
    }
    let prefix = if is_whole || random.bool() { len } else { random.usize(..=len) };
    for entry in batch.iter().take(prefix) {
        match entry {
            Entry::Record(_) => {
                model.records.pop_front();
                model.delivered += 1;
                model.pinned = model.pinned.saturating_sub(1);
            }
            Entry::Loss(loss) => {
                assert_eq!(loss.cause(), Cause::Dropped);
                model.reported += loss.count();
            }
        }
    }
    batch.ack_prefix(prefix);
    len
}

fn run(seed: u64) -> u64 {
    let mut random = Rng::with_seed(seed);
    let mut model = Model::default();
    let queue = Sandbox::new(Options::new().size(128 << 10).producers(8).order(ORDERS[seed as usize % 2]));
    let mut producers = Vec::new();
    let mut consumer = queue.consumer().unwrap();
    let eagerness = random.u8(2..30);
    for step in 0..600 {
        match random.u8(..100) {
            0..4 if producers.len() < 7 => producers.push(queue.producer(format!("p{step}")).unwrap()),
            4..6 if !producers.is_empty() => drop(producers.swap_remove(random.usize(..producers.len()))),
            6 => {
                drop(consumer);
                consumer = queue.consumer().unwrap();
            }
            7 => consumer.reclaim().unwrap(),
            8 => {
                let status = queue.status();
                let pending = model.records.len() as u64;
                assert_eq!(
                    (status.pending, status.delivered, status.dropped),
                    (pending, model.delivered, model.dropped)
                );
                let inspector = queue.inspector();
                let mut peek = inspector.peek();
                peek.mark();
                assert!(peek.next_entries(all()).unwrap().records().map(Plain::of).eq(model.records.iter().cloned()));
            }
            choice if choice < 10 + eagerness => {
                let limit = [Limit::entries(random.usize(..9)), Limit::bytes(random.usize(..20_000)), all()];
                let limit = limit[random.usize(..3)];
                take(&mut consumer, &mut model, &mut random, limit, false);
            }
            choice if !producers.is_empty() => {
                let index = random.usize(..producers.len());
                if choice == 99 {
                    producers[index].set_tag(format!("t{step}")).unwrap();
                }
                append(&mut producers[index], &mut model, &mut random);
            }
            _ => {}
        }
    }
    drop(producers);
    while take(&mut consumer, &mut model, &mut random, all(), true) != 0 {}
    consumer.reclaim().unwrap();
    assert_eq!((model.records.len(), model.reported, queue.status().used_bytes), (0, model.dropped, 0));
    model.dropped
}

#[test]
fn the_queue_behaves_as_a_plain_one_whatever_is_done_to_it() {
    let mut runs_with_drops = 0;
    for seed in 0..150 {
        println!("seed {seed}");
        runs_with_drops += u32::from(run(seed) != 0);
    }
    assert!(runs_with_drops > 10, "the queue was seldom full");
}
