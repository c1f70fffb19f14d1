//! Region bytes: the input is a list of writes into a queue that has been lived in.
//!
//! The first byte picks the order. Each write is a 16-bit offset, a length of 1 to 8, and bytes.

#![no_main]

#[path = "../../shmq-core/tests/queue/ordeal.rs"]
mod ordeal;

use std::sync::LazyLock;

use shmq_core::Order;

fn folder() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

static SOUND: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    [Order::Clock, Order::Ticket].map(|order| {
        let folder = folder();
        ordeal::lived_in(&folder.path().join("queue"), order);
        std::fs::read(folder.path().join("queue")).unwrap()
    })
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((order, mut writes)) = input.split_first() else { return };
    let mut region = SOUND[usize::from(order & 1)].clone();
    while let [low, high, len, rest @ ..] = writes {
        let (bytes, later) = rest.split_at(rest.len().min(usize::from(len % 8) + 1));
        // Half of all writes go to the tables.
        let at = usize::from(u16::from_le_bytes([*low, *high])) % if len & 8 == 0 { 12 << 10 } else { region.len() };
        region[at..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
        writes = later;
    }
    let folder = folder();
    std::fs::write(folder.path().join("queue"), region).unwrap();
    ordeal::survive(&folder.path().join("queue"));
});
