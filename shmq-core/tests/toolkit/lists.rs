//! The lists against plain collections, and their refusals.

use std::collections::VecDeque;

use memmap2::MmapMut;
use shmq_core::list::{Appending, Arena, Chain, ListError, MpscList, NODE_SIZE, Next, Stack};

#[test]
fn the_list_behaves_as_a_deque_with_appends_in_flight() {
    for seed in 0..300 {
        let mut map = MmapMut::map_anon(4096).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let arena = Arena::from_mmap(&mut map);
        let list = MpscList::at(arena, 0).unwrap();
        let mut receiver = list.receiver().unwrap();
        let mut model = VecDeque::new();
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
                    for _ in 0..random.u8(..3) {
                        expect(batch.pop().unwrap(), &mut model, in_flight.is_empty());
                    }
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
                    if random.bool() {
                        in_flight.push(appending);
                    } else {
                        appending.link();
                    }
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
    let list = MpscList::at(arena, 0).unwrap();
    let stack = Stack::at(arena, 128).unwrap();
    let receiver = list.receiver().unwrap();
    let shared = [0; 2].map(|_| stack.shared_taker().unwrap());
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
    let top = arena.word(0).unwrap().load(order);
    let take = || {
        arena.word(0).unwrap().store(top, order);
        stack.sole_taker().unwrap().take_all()
    };
    assert!(matches!(take().walk().last(), Some(Err(ListError::Stale(_)))));
    assert!(matches!(take().into_chain(), Err(ListError::Stale(_))));
    assert!(matches!(take().last(), Some(Err(ListError::Stale(_)))));
}

fn offsets(walk: impl Iterator<Item = Result<u64, ListError>>) -> Vec<u64> {
    walk.map(Result::unwrap).collect()
}

#[test]
fn a_reset_list_ignores_a_late_link_and_takes_its_nodes_again() {
    // The late append follows the stub, or a node that has been appended again since.
    for is_first in [true, false] {
        let mut map = MmapMut::map_anon(4096).unwrap();
        let arena = Arena::from_mmap(&mut map);
        let list = MpscList::at(arena, 0).unwrap();
        let mut receiver = list.receiver().unwrap();
        if !is_first {
            list.append(128).unwrap();
        }
        let late = list.exchange(Chain::new(arena, 144).unwrap());
        list.append(160).unwrap();
        assert_eq!(receiver.pop(), Ok(Next::InFlight));
        receiver.reset();
        assert_eq!((list.is_empty(), list.append(160)), (true, Err(ListError::AlreadyQueued(160))));
        let again = list.exchange(Chain::forced(arena, 128).unwrap());
        late.link();
        again.link();
        assert_eq!([receiver.pop(), receiver.pop()], [Ok(Next::Item(128)), Ok(Next::Empty)]);
        arena.mark_not_queued(160).unwrap();
        assert_eq!((list.append(160), receiver.pop()), (Ok(true), Ok(Next::Item(160))));
    }
}

#[test]
fn reset_makes_an_empty_list_or_stack_of_any_bytes() {
    for seed in 0..100 {
        let mut map = MmapMut::map_anon(4096).unwrap();
        fastrand::Rng::with_seed(seed).fill(&mut map);
        let arena = Arena::from_mmap(&mut map);
        let list = MpscList::at(arena, 0).unwrap();
        let stack = Stack::at(arena, 128).unwrap();
        let mut receiver = list.receiver().unwrap();
        receiver.reset();
        if seed % 2 == 0 {
            stack.shared_taker().unwrap().reset()
        } else {
            stack.sole_taker().unwrap().reset()
        }
        assert!(list.is_empty() && stack.is_empty());
        for node in [256, 272] {
            list.append_chain(Chain::forced(arena, node).unwrap());
            stack.add_chain(Chain::forced(arena, node + 256).unwrap()).unwrap();
        }
        assert_eq!([0; 3].map(|_| receiver.pop().unwrap()), [Next::Item(256), Next::Item(272), Next::Empty]);
        assert_eq!(offsets(stack.sole_taker().unwrap().take_all()), [528, 512]);
    }
}

#[test]
fn a_walk_of_a_batch_releases_nothing_and_tells_of_a_missing_link() {
    let mut map = MmapMut::map_anon(4096).unwrap();
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let mut receiver = list.receiver().unwrap();
    list.append(128).unwrap();
    list.append(144).unwrap();
    let in_flight = list.exchange(Chain::new(arena, 160).unwrap());
    let Ok(Next::Item(mut batch)) = receiver.take_all() else { panic!("nodes are waiting") };
    assert_eq!(Vec::from_iter(batch.walk()), [Ok(128), Ok(144), Err(ListError::InFlight(144))]);
    in_flight.link();
    list.append(176).unwrap();
    assert_eq!(offsets(batch.walk()), [128, 144, 160]);
    assert!(batch.walk().all(|node| arena.is_queued(node.unwrap()).unwrap()));
    for rest in [&[144, 160][..], &[160], &[]] {
        assert!(matches!(batch.pop(), Ok(Next::Item(_))));
        assert_eq!(offsets(batch.walk()), rest);
    }
}

#[test]
fn a_taken_stack_can_be_walked_and_added_again_to_a_stack_or_a_list() {
    let mut map = MmapMut::map_anon(4096).unwrap();
    let arena = Arena::from_mmap(&mut map);
    let list = MpscList::at(arena, 0).unwrap();
    let stack = Stack::at(arena, 128).unwrap();
    let mut receiver = list.receiver().unwrap();
    let taker = stack.shared_taker().unwrap();
    assert!(taker.take_all().into_chain().unwrap().is_none());
    for node in [256, 272, 288] {
        stack.add(node).unwrap();
    }
    let mut taken = taker.take_all();
    assert_eq!(offsets(taken.walk()), [288, 272, 256]);
    assert_eq!(stack.add(288), Err(ListError::AlreadyQueued(288)));
    assert_eq!((taken.next(), stack.add(288)), (Some(Ok(288)), Ok(true)));
    assert_eq!(stack.add_chain(taken.into_chain().unwrap().unwrap()), Ok(false));

    let taken = taker.take_all();
    assert_eq!(offsets(taken.walk()), [272, 256, 288]);
    assert!(list.append_chain(taken.reverse().unwrap().into_chain().unwrap().unwrap()));
    list.append(304).unwrap();
    assert_eq!([0; 4].map(|_| receiver.pop().unwrap()), [288, 256, 272, 304].map(Next::Item));
}
