//! Roles on the lists in a shared file. Each process maps it at an address of its own.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use shmq_core::list::{Arena, Chain, MpscList, Stack};
use shmq_crash::nodes::{self, STACK};

/// Fills in the next one to three of `numbers`, and chains their nodes.
fn chain<'a>(arena: Arena<'a>, numbers: &mut std::ops::Range<u64>) -> Option<Chain<'a>> {
    let len = numbers.start as usize % 3 + 1;
    let mut nodes = numbers.take(len).map(|number| nodes::fill(arena, number));
    let mut chain = Chain::new(arena, nodes.next()?).unwrap();
    for node in nodes {
        chain.push(node).unwrap();
    }
    Some(chain)
}

/// Appends `count` nodes from number `first` on: singly, in chains, and in two halves.
pub fn append(path: &Path, first: u64, count: u64) {
    let mut map = nodes::map(path);
    println!("{:p}", map.as_ptr());
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let mut numbers = first..first + count;
    while let Some(number) = numbers.next() {
        list.append(nodes::fill(arena, number)).unwrap();
        if let Some(chain) = chain(arena, &mut numbers) {
            list.append_chain(chain);
        }
        if let Some(chain) = chain(arena, &mut numbers) {
            list.exchange(chain).link();
        }
    }
}

/// Prints whether the list is empty, exchanges, and links only after a line of input.
pub fn half_append(path: &Path, number: u64) {
    let mut map = nodes::map(path);
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let before = list.is_empty();
    let appending = list.exchange(Chain::new(arena, nodes::fill(arena, number)).unwrap());
    println!("{before} {} {}", appending.was_empty(), list.is_empty());
    std::io::stdin().lines().next();
    appending.link();
}

/// Adds `count` nodes from number `first` on to the stack, singly and in chains.
pub fn add(path: &Path, first: u64, count: u64) {
    let mut map = nodes::map(path);
    let arena = Arena::from_mmap(&mut map);
    let stack = Stack::at(arena, STACK).unwrap();
    let mut numbers = first..first + count;
    while let Some(number) = numbers.next() {
        stack.add(nodes::fill(arena, number)).unwrap();
        if let Some(chain) = chain(arena, &mut numbers) {
            stack.add_chain(chain).unwrap();
        }
    }
}

/// Takes all again and again, and counts each node that it gets in that node's last word. What it
/// takes first in each round it adds again.
pub fn take_all(path: &Path, is_wanted: impl Fn() -> bool) {
    let mut map = nodes::map(path);
    let arena = Arena::from_mmap(&mut map);
    let stack = Stack::at(arena, STACK).unwrap();
    let taker = stack.shared_taker().unwrap();
    let mut goes_on = true;
    while goes_on {
        goes_on = is_wanted();
        if let Some(chain) = taker.take_all().into_chain().unwrap() {
            stack.add_chain(chain).unwrap();
        }
        for node in taker.take_all().reverse().unwrap() {
            nodes::visits(arena, nodes::number(arena, node.unwrap())).fetch_add(1, Relaxed);
        }
        std::thread::yield_now();
    }
}
