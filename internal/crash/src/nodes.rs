//! A shared file with a list, a stack and numbered nodes.

use std::fs::OpenOptions;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapMut;
use shmq_core::list::{Arena, MpscList, NODE_SIZE};

/// The stack's offset. The list's is 0.
pub const STACK: u64 = MpscList::SIZE;
/// How many nodes there are.
pub const NODES: u64 = 60_000;

fn offset(number: u64) -> u64 {
    256 + 32 * number
}

/// Maps the file, at an address that depends on the pid even where the kernel randomises none.
pub fn map(path: &Path) -> MmapMut {
    let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).unwrap();
    file.set_len(offset(NODES)).unwrap();
    std::mem::forget(MmapMut::map_anon((std::process::id() as usize % 64 + 1) << 22));
    // SAFETY: every process reaches the file through an arena only.
    unsafe { MmapMut::map_mut(&file) }.unwrap()
}

/// Writes a node's number beside it, and returns its offset.
pub fn fill(arena: Arena<'_>, number: u64) -> u64 {
    arena.word(offset(number) + NODE_SIZE).unwrap().store(number, Relaxed);
    offset(number)
}

/// The number beside the node at `node`, which must be the one that was filled in.
pub fn number(arena: Arena<'_>, node: u64) -> u64 {
    let number = arena.word(node + NODE_SIZE).unwrap().load(Relaxed);
    assert_eq!(offset(number), node);
    number
}

/// A counter beside a node.
pub fn visits(arena: Arena<'_>, number: u64) -> &AtomicU64 {
    arena.word(offset(number) + NODE_SIZE + 8).unwrap()
}
