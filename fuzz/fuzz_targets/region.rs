//! Region bytes: the input is a list of writes into a queue that has been lived in.
//!
//! The first byte picks the order, and whether the writes go to the queue's history instead. Each write is a 16-bit offset, a length of 1 to 8, and bytes.

#![no_main]

#[path = "../../shmq-core/tests/queue/exercise.rs"]
mod exercise;

use std::sync::LazyLock;

use shmq_core::Order;

fn folder() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

const ORDERS: [Order; 2] = [Order::Clock, Order::Ticket];

static SOUND: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    ORDERS.map(|order| {
        let folder = folder();
        exercise::create_used(&folder.path().join("queue"), order);
        std::fs::read(folder.path().join("queue")).unwrap()
    })
});

/// For each order, a queue and its history.
static WITH_HISTORY: LazyLock<[[Vec<u8>; 2]; 2]> = LazyLock::new(|| {
    ORDERS.map(|order| {
        let folder = folder();
        exercise::create_used_with_history(&folder.path().join("queue"), order);
        ["queue", "queue.history"].map(|name| std::fs::read(folder.path().join(name)).unwrap())
    })
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((choice, mut writes)) = input.split_first() else { return };
    let (order, is_history) = (usize::from(choice & 1), choice & 2 != 0);
    let mut region = if is_history { WITH_HISTORY[order][1].clone() } else { SOUND[order].clone() };
    while let [low, high, len, rest @ ..] = writes {
        let (bytes, later) = rest.split_at(rest.len().min(usize::from(len % 8) + 1));
        // Half of all writes go to the tables.
        let at = usize::from(u16::from_le_bytes([*low, *high])) % if len & 8 == 0 { 12 << 10 } else { region.len() };
        region[at..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
        writes = later;
    }
    let folder = folder();
    let queue = folder.path().join("queue");
    if is_history {
        std::fs::write(&queue, &WITH_HISTORY[order][0]).unwrap();
        std::fs::write(folder.path().join("queue.history"), region).unwrap();
        exercise::survive_history(&queue);
    } else {
        std::fs::write(&queue, region).unwrap();
        exercise::survive(&queue);
    }
});
