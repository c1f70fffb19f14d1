//! A history whose bytes are arbitrary.

use std::os::unix::fs::FileExt;

use shmq_core::Order;

use crate::exercise;

#[test]
fn no_damage_to_a_history_makes_its_reader_or_its_writer_crash_or_hang() {
    let mut random = fastrand::Rng::with_seed(15);
    for round in 0..400 {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("queue");
        exercise::create_used_with_history(&path, if round % 2 == 0 { Order::Clock } else { Order::Ticket });
        let history = std::fs::File::options().write(true).open(folder.path().join("queue.history")).unwrap();
        for _ in 0..random.usize(1..40) {
            let end = if random.bool() { 6 << 10 } else { 64 << 10 };
            let word = if random.bool() { random.u64(..) } else { random.u64(..200_000) };
            history.write_all_at(&word.to_ne_bytes()[..random.usize(1..=8)], random.u64(16..end / 4 - 2) * 4).unwrap();
        }
        assert!(exercise::survive_history(&path), "round {round}: the reader has lost the newest pending record");
    }
}
