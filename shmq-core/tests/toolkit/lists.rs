//! The lists against plain collections, and their refusals.

use std::collections::VecDeque;

use memmap2::MmapMut;
use shmq_core::list::{Appending, Arena, Chain, ListError, MpscList, NODE_SIZE, Next, Stack};

#[test]
fn the_list_behaves_as_a_deque_with_appends_in_flight() {
    for seed in 0..300 {
        let (mut map, mut random) = (MmapMut::map_anon(4096).unwrap(), fastrand::Rng::with_seed(seed));
        let arena = Arena::from_mmap(&mut map);
        let list = MpscList::at(arena, 0).unwrap();
        let (mut receiver, mut model) = (list.receiver().unwrap(), VecDeque::new());
        let mut idle: Vec<u64> = (0..8).map(|index| MpscList::SIZE + index * NODE_SIZE).collect();
        let mut in_flight: Vec<Appending<'_>> = Vec::new();
        for _ in 0..300 {
            let mut expect = |next, model: &mut VecDeque<u64>, is_calm: bool| match next {
                Next::Item(node) => {
                    assert_eq!(Some(node), model.pop_front(), "seed {seed}");
                    idle.push(node);
                }
                Next::InFlight => assert!(!is_calm, "seed {seed}"),
                Next::Empty => {}
            };
            match random.u8(..6) {
                0 => {
                    let next = receiver.pop().unwrap();
                    assert_eq!(next == Next::Empty, model.is_empty());
                    expect(next, &mut model, in_flight.is_empty());
                }
                1 => {
                    let mut take =
                        || if let Next::Item(batch) = receiver.take_all().unwrap() { Some(batch) } else { None };
                    let Some(mut batch) = take() else { continue };
                    (0..random.u8(..3)).for_each(|_| expect(batch.pop().unwrap(), &mut model, in_flight.is_empty()));
                    if let Some(node) = idle.pop().filter(|&node| random.bool() || !idle.contains(&node)) {
                        in_flight.push(list.exchange(Chain::new(arena, node).unwrap()));
                        model.push_back(node);
                    }
                    receiver.put_back(batch).unwrap();
                }
                2 | 3 if !in_flight.is_empty() => in_flight.swap_remove(random.usize(..in_flight.len())).link(),
                _ => {
                    let Some(node) = idle.pop() else { continue };
                    let appending = list.exchange(Chain::new(arena, node).unwrap());
                    assert!(appending.was_empty() || !model.is_empty());
                    model.push_back(node);
                    in_flight.extend(Some(appending).filter(|_| random.bool()));
                }
            }
            assert_eq!(list.is_empty(), model.is_empty(), "seed {seed}");
        }
    }
}

#[test]
fn bad_offsets_and_double_appends_are_refused() {
    let mut map = MmapMut::map_anon(4096).unwrap();
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    for offset in [129, 4088, u64::MAX - 7] {
        assert_eq!(list.append(offset), Err(ListError::BadOffset(offset)));
    }
    assert!(MpscList::at(arena, 4000).is_err());
    drop(Chain::new(arena, 256));
    assert_eq!(list.append(256), Err(ListError::AlreadyQueued(256)));
    arena.mark_not_queued(256).unwrap();
    assert_eq!(list.append(256), Ok(true));
}

#[test]
fn a_sole_consumer_excludes_all_others_until_it_is_dropped() {
    let mut map = MmapMut::map_anon(4096).unwrap();
    let arena = Arena::from_mmap(&mut map);
    let (list, stack) = (MpscList::at(arena, 0).unwrap(), Stack::at(arena, 128).unwrap());
    let (receiver, shared) = (list.receiver().unwrap(), [0; 2].map(|_| stack.shared_taker().unwrap()));
    assert!(list.receiver().is_err() && stack.sole_taker().is_err());
    drop((receiver, shared));
    let _sole = (list.receiver().unwrap(), stack.sole_taker().unwrap());
    assert_eq!(stack.shared_taker().unwrap_err(), ListError::ConsumerExists);
}

#[test]
fn a_stack_whose_links_go_round_ends_with_an_error() {
    let mut map = MmapMut::map_anon(4096).unwrap();
    let arena = Arena::from_mmap(&mut map);
    let stack = Stack::at(arena, 0).unwrap();
    assert_eq!([stack.add(16), stack.add(32)], [Ok(true), Ok(false)]);
    let order = std::sync::atomic::Ordering::Relaxed;
    arena.word(16).unwrap().store(arena.word(0).unwrap().load(order), order);
    assert!(matches!(stack.sole_taker().unwrap().take_all().last(), Some(Err(ListError::Stale(_)))));
}
