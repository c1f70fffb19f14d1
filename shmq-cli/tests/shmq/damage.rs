//! No content of a queue's file crashes or hangs a command.

use std::fs::{self, OpenOptions};

use fastrand::Rng;
use shmq_core::{Level, Limit, Order};

use crate::rig::{HOSTILE, Rig, assert_harmless, assert_has, flood, wait_until};
use crate::terminal::Terminal;

/// A queue's bytes with a history: delivered and pending records, fields, a long record, drops.
fn lived_in(order: Order) -> Vec<u8> {
    let rig = Rig::new();
    let queue = rig.queue("app", 64, order);
    let mut producers = ["web", "db", HOSTILE].map(|tag| queue.producer(tag).unwrap());
    for round in 0..40 {
        producers.iter_mut().for_each(|producer| producer.log(Level::Notice, "text", &[("key", b"value")]).unwrap());
        if round == 25 {
            queue.consumer().unwrap().take(Limit::default()).unwrap().ack_prefix(60);
        }
    }
    producers[1].append(&[b'l'; 5000]).unwrap();
    flood(&mut producers[2]);
    queue.consumer().unwrap().take(Limit::entries(5)).unwrap().pin();
    fs::read(queue.path()).unwrap()
}

/// Overwrites some words, mostly of the header and the tables, and mostly ones that are in use.
fn damaged(mut bytes: Vec<u8>, random: &mut Rng) -> Vec<u8> {
    for _ in 0..random.choice([1, 3, 10, 60]).unwrap() {
        let end = random.choice([6 << 10, 6 << 10, 16 << 10, bytes.len()]).unwrap();
        let (words, _) = bytes[..end].as_chunks_mut::<8>();
        let places: Vec<_> = (0..20).map(|_| random.usize(7..words.len())).collect();
        let at = places.iter().copied().find(|&at| words[at] != [0; 8]).unwrap_or(places[0]);
        let (old, other) = (u64::from_ne_bytes(words[at]), u64::from_ne_bytes(words[places[19]]));
        let values =
            [0, u64::MAX, random.u64(..), random.u64(..64), old ^ 1 << random.u32(..64), old.wrapping_add(8), other];
        words[at] = random.choice(values).unwrap().to_ne_bytes();
    }
    if random.u8(..10) == 0 {
        bytes[random.usize(8..56)] ^= 1 << random.u32(..8);
    }
    bytes
}

/// `SHMQ_TEST_SEEDS=FROM..TO` runs other seeds.
fn seeds() -> std::ops::Range<u64> {
    let Ok(chosen) = std::env::var("SHMQ_TEST_SEEDS") else { return 0..60 };
    let (from, to) = chosen.split_once("..").unwrap();
    from.parse().unwrap()..to.parse().unwrap()
}

#[test]
fn random_damage_gives_output_or_an_error() {
    let (rig, originals) = (Rig::new(), [Order::Clock, Order::Ticket].map(lived_in));
    rig.write("input", "line\n".repeat(50));
    for seed in seeds() {
        rig.write("app", damaged(originals[seed as usize % 2].clone(), &mut Rng::with_seed(seed)));
        let mut commands = ["send app input --timeout 1ms", "drain app", "run app --when-full drop -- echo hello"];
        commands.rotate_left(seed as usize % 3);
        let looks = ["stat app", "ls --json", "metrics --producers", "peek app --format json", "check app"];
        for words in looks.into_iter().chain(commands).chain(["rm app"]) {
            println!("seed {seed}: {words}");
            let ended = rig.run(words);
            assert!(matches!(ended.status, Some(0 | 1)), "seed {seed}, {words}: {:?} {}", ended.status, ended.stderr);
            assert_harmless(&(ended.stdout + &ended.stderr));
        }
    }
}

#[test]
fn top_outlives_a_file_that_changes_at_random() {
    let (rig, original) = (Rig::new(), lived_in(Order::Clock));
    rig.write("app", &original);
    let mut terminal = Terminal::start(&rig, "top app --interval 50ms", &[]);
    terminal.wait_for(|screen| screen.contains("web"));
    for seed in seeds() {
        // Writing it anew also truncates it under the reader.
        rig.write("app", damaged(original.clone(), &mut Rng::with_seed(seed)));
        std::thread::sleep(std::time::Duration::from_millis(50));
        terminal.screen();
    }
    terminal.press("q");
    assert_eq!(terminal.finish(), Some(0), "{}", terminal.screen());
}

#[test]
fn truncation_under_a_running_command_is_an_error() {
    let rig = Rig::new();
    rig.ok("create app --size 256K");
    let [mut send, peek, drain] = ["send app", "peek app --follow", "drain app --follow"].map(|words| rig.start(words));
    wait_until("all three run", || {
        send.feed("one\n");
        !peek.stdout().is_empty() && !drain.stdout().is_empty()
    });
    OpenOptions::new().write(true).open(rig.path("app")).unwrap().set_len(0).unwrap();
    for ended in [send, peek, drain].map(|process| process.finish()) {
        assert_eq!(ended.status, Some(1), "{}", ended.stderr);
        assert_has(&ended.stderr, "truncated");
    }
}
