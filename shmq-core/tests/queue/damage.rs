//! Overwritten regions.

use std::fs::File;
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use shmq_core::Options;

use crate::exercise;
use crate::sandbox::{ORDERS, Sandbox, drain, folder};

fn overwrite_a_word(words: &mut [[u8; 8]], random: &mut Rng) {
    // Most of the tables are in the first pages, and most words there are 0.
    let reach = if random.u8(..4) == 0 { words.len() } else { 1536 };
    let skips_zeros = random.bool();
    let at = std::iter::repeat_with(|| random.usize(8..reach)).find(|&at| !skips_zeros || words[at] != [0; 8]).unwrap();
    let old = u64::from_ne_bytes(words[at]);
    let new = match random.u8(..7) {
        0 => 0,
        1 => u64::MAX,
        2 => old ^ 1 << random.u8(..64),
        3 => old.wrapping_add(8 * random.u64(..600)),
        4 => old.wrapping_sub(8 * random.u64(..600)),
        5 => u64::from_ne_bytes(words[random.usize(..reach)]),
        _ => random.u64(..),
    };
    words[at] = new.to_ne_bytes();
}

#[test]
fn no_damage_crashes_hangs_or_jams_the_queue() {
    let folder = folder();
    let path = folder.path().join("queue");
    for order in ORDERS {
        exercise::create_used(&path, order);
        let sound = std::fs::read(&path).unwrap();
        for seed in 0..2500 {
            let mut bytes = sound.clone();
            let mut random = Rng::with_seed(seed);
            let overwrites = [1, 1, 2, 5, 50, 1000][seed as usize % 6];
            for _ in 0..overwrites {
                overwrite_a_word(bytes.as_chunks_mut().0, &mut random);
            }
            std::fs::write(&path, bytes).unwrap();
            let outcome = std::panic::catch_unwind(|| exercise::survive(&path));
            assert!(matches!(outcome, Ok(Some(true))), "{order:?}, seed {seed}: {outcome:?}");
        }
        std::fs::remove_file(&path).unwrap();
    }
}

#[test]
fn damage_under_running_producers_and_a_running_consumer_passes() {
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let queue = Sandbox::new(Options::new().size(64 << 10).producers(6).order(ORDERS[seed as usize % 2]));
        let file = File::options().read(true).write(true).open(queue.path()).unwrap();
        let mut producers = [0; 3].map(|_| queue.producer("t").unwrap());
        let mut consumer = queue.consumer().unwrap();
        let mut bytes = vec![0; 64 << 10];
        for _ in 0..20 {
            for producer in producers.iter_mut() {
                let _ = producer.append(&[7; 3000][..random.usize(..3000)]);
            }
            file.read_exact_at(&mut bytes, 0).unwrap();
            overwrite_a_word(bytes.as_chunks_mut().0, &mut random);
            file.write_all_at(&bytes, 0).unwrap();
            if random.bool() {
                drain(&mut consumer);
            }
        }
        drop(producers);
        let recovers = (0..4).any(|_| {
            consumer.reclaim().unwrap();
            if let Ok(mut new) = queue.producer("new") {
                let _ = new.append(b"again");
            }
            drain(&mut consumer).contains(&"again".into())
        });
        assert!(recovers, "seed {seed}");
    }
}

#[test]
fn a_damaged_lane_is_reported_once_and_the_others_go_on() {
    // The length of the victim's second record, and then the lane's published position.
    for (is_length, expected) in
        [(true, &["one", "<damaged 2 victim>", "other"][..]), (false, &["<damaged 0 >", "other"])]
    {
        let queue = Sandbox::small();
        let mut victim = queue.producer("victim").unwrap();
        let mut other = queue.producer("other").unwrap();
        victim.append_batch(&["one", "two", "three"]).unwrap();
        other.append(b"other").unwrap();
        drop(victim);
        let bytes = std::fs::read(queue.path()).unwrap();
        let at = if is_length { bytes.windows(3).position(|text| text == b"two").unwrap() - 8 } else { 4096 + 512 + 1 };
        File::options().write(true).open(queue.path()).unwrap().write_all_at(&[0xf8; 4], at as u64).unwrap();
        assert_eq!(queue.inspector().check().unwrap().len(), 1);

        let mut consumer = queue.consumer().unwrap();
        assert_eq!(drain(&mut consumer), expected);
        drop(other);
        consumer.reclaim().unwrap();
        let status = queue.status();
        assert_eq!((status.damaged + status.delivered, status.pending, status.used_bytes), (4, 0, 0));
        queue.producer("heir").unwrap().append(b"again").unwrap();
        assert_eq!(drain(&mut consumer), ["again"]);
        assert_eq!(queue.inspector().check().unwrap(), [""; 0]);
    }
}
