//! The lists across processes that map the region at different addresses.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::signal::Signal;
use shmq_core::list::{Arena, Chain, ListError, MpscList, Next, Stack};
use shmq_crash::nodes::{self, NODES, STACK};
use shmq_crash::process::{Process, actor, until};
use shmq_crash::scene::private_folder;

const EACH: u64 = NODES / 3;

fn three(role: &str, path: &Path) -> [Process; 3] {
    [0, 1, 2].map(|index| Process::start(&mut actor(role, path, &[&(index * EACH).to_string(), &EACH.to_string()])))
}

#[test]
fn every_way_to_append_and_to_take_keeps_each_producers_order() {
    let folder = private_folder();
    let mut random = fastrand::Rng::with_seed(4);
    let path = folder.path().join("lists");
    let mut map = nodes::map(&path);
    let own_address = format!("{:p}\n", map.as_ptr());
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let mut receiver = list.receiver().unwrap();
    let producers = three("list", &path);
    let mut next = [0, EACH, 2 * EACH];
    let mut see = |node| {
        let number = nodes::number(arena, node);
        assert_eq!(number, next[(number / EACH) as usize]);
        assert!(!arena.is_queued(node).unwrap());
        next[(number / EACH) as usize] += 1;
    };
    let mut seen = 0;
    until("every node", || {
        for _ in 0..200 {
            if let Next::Item(node) = receiver.pop().unwrap() {
                see(node);
                seen += 1;
            }
            if let Next::Item(mut batch) = receiver.take_all().unwrap() {
                for _ in 0..random.usize(..5) {
                    let Next::Item(node) = batch.pop().unwrap() else { break };
                    see(node);
                    seen += 1;
                }
                receiver.put_back(batch).unwrap();
            }
        }
        seen == NODES
    });
    assert!(list.is_empty());
    let addresses: HashSet<_> = producers.map(Process::output).into_iter().chain([own_address]).collect();
    assert!(addresses.len() > 1);
}

#[test]
fn an_append_in_flight_is_neither_empty_nor_an_item() {
    let folder = private_folder();
    let path = folder.path().join("lists");
    let mut map = nodes::map(&path);
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let mut receiver = list.receiver().unwrap();
    let mut other = Process::start(&mut actor("half-append", &path, &["1"]));
    assert_eq!(other.read_line(), "true true false");
    let theirs = nodes::fill(arena, 1);
    let ours = nodes::fill(arena, 2);
    assert_eq!(list.append(theirs), Err(ListError::AlreadyQueued(theirs)));
    assert_eq!((list.append(ours), receiver.pop()), (Ok(false), Ok(Next::InFlight)));
    other.output();
    assert_eq!([0; 3].map(|_| receiver.pop().unwrap()), [Next::Item(theirs), Next::Item(ours), Next::Empty]);
}

#[test]
fn a_reset_gets_past_an_appender_that_died_in_flight() {
    let folder = private_folder();
    let path = folder.path().join("lists");
    let mut map = nodes::map(&path);
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let mut receiver = list.receiver().unwrap();
    let mut victim = Process::start(&mut actor("half-append", &path, &["0"]));
    assert_eq!(victim.read_line(), "true true false");
    victim.signal(Signal::SIGKILL);
    until("the victim's end", || victim.has_ended());
    Process::start(&mut actor("list", &path, &["1", "9"])).output();
    assert_eq!(receiver.pop(), Ok(Next::InFlight));

    receiver.reset();
    let table: Vec<_> = (0..10).map(|number| nodes::fill(arena, number)).collect();
    for &node in &table {
        assert!(arena.is_queued(node).unwrap());
        list.append_chain(Chain::forced(arena, node).unwrap());
    }
    Process::start(&mut actor("list", &path, &["10", "5"])).output();
    for number in 0..15 {
        let Ok(Next::Item(node)) = receiver.pop() else { panic!("node {number} is missing") };
        assert_eq!(nodes::number(arena, node), number);
    }
    assert!(list.is_empty());
}

#[test]
fn each_node_of_a_stack_goes_to_exactly_one_taker() {
    for is_sole in [false, true] {
        let folder = private_folder();
        let path = folder.path().join("lists");
        let mut map = nodes::map(&path);
        let arena = Arena::from_mmap(&mut map);
        let stack = Stack::at(arena, STACK).unwrap();
        let producers = three("stack", &path);
        if is_sole {
            let mut taker = stack.sole_taker().unwrap();
            let mut seen = 0;
            until("every node", || {
                while let Some(node) = taker.take_first().unwrap() {
                    nodes::visits(arena, nodes::number(arena, node)).fetch_add(1, Relaxed);
                    seen += 1;
                }
                seen == NODES
            });
        } else {
            let takers = [0; 2].map(|_| Process::start(&mut actor("take-stack", &path, &[])));
            drop(producers.map(Process::output));
            drop(takers.map(Process::output));
        }
        assert!(stack.is_empty() && (0..NODES).all(|number| nodes::visits(arena, number).load(Relaxed) == 1));
    }
}
