//! A list in a `shared_memory::Shmem`: child processes append squares, and the parent takes them.
//!
//! `cargo run -p shmq-core --features shared_memory --example shmem_lists`

use std::error::Error;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;

use shared_memory::ShmemConf;
use shmq_core::list::{Arena, MpscList, NODE_SIZE, Next};

fn main() -> Result<(), Box<dyn Error>> {
    match &std::env::args().skip(1).collect::<Vec<String>>()[..] {
        [name, number] => child(name, number.parse()?),
        _ => parent(),
    }
}

/// The list lies at offset 0. Each child has a node behind it, with one word of data.
fn child(name: &str, number: u64) -> Result<(), Box<dyn Error>> {
    let shmem = ShmemConf::new().os_id(name).open()?;
    let arena = Arena::from_shmem(&shmem);
    let node = MpscList::SIZE + number * (NODE_SIZE + 8);
    arena.word(node + NODE_SIZE)?.store(number * number, Relaxed);
    MpscList::at(arena, 0)?.append(node)?;
    Ok(())
}

fn parent() -> Result<(), Box<dyn Error>> {
    let shmem = ShmemConf::new().size(4096).create()?;
    for number in 1..=4 {
        Command::new(std::env::current_exe()?).args([shmem.get_os_id(), &number.to_string()]).status()?;
    }
    let arena = Arena::from_shmem(&shmem);
    let mut receiver = MpscList::at(arena, 0)?.receiver()?;
    while let Next::Item(node) = receiver.pop()? {
        println!("{}", arena.word(node + NODE_SIZE)?.load(Relaxed));
    }
    Ok(())
}
