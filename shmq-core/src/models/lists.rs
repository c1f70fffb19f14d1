//! Every operation of the MPSC list and of the stack.

use std::sync::Arc;

use super::{Memory, model, spawn};
use crate::list::{Chain, ListError, MpscList, Next, Receiver, Stack};

fn list(memory: &Memory) -> MpscList<'_> {
    MpscList::at(memory.arena(), 0).unwrap()
}

fn stack(memory: &Memory) -> Stack<'_> {
    Stack::at(memory.arena(), 0).unwrap()
}

fn pair(memory: &Memory, first: u64) -> Chain<'_> {
    let mut chain = Chain::new(memory.arena(), memory.fill(first)).unwrap();
    chain.push(memory.fill(first + 1)).unwrap();
    chain
}

fn pop_all(memory: &Memory, receiver: &mut Receiver<'_>, seen: &mut Vec<u64>) -> Next<u64> {
    loop {
        match receiver.pop().unwrap() {
            Next::Item(node) => seen.push(memory.read(node)),
            end => return end,
        }
    }
}

#[test]
fn pop_gives_each_node_once_and_a_chain_in_one_piece() {
    model(|| {
        let memory = Arc::<Memory>::default();
        let single = spawn(&memory, |memory| list(memory).append(memory.fill(0)).unwrap());
        let chain = spawn(&memory, |memory| list(memory).append_chain(pair(memory, 1)));
        let mut receiver = list(&memory).receiver_by_agreement();
        let mut seen = Vec::new();
        pop_all(&memory, &mut receiver, &mut seen);
        let found_empty = [single, chain].map(|producer| producer.join().unwrap());
        assert_eq!(pop_all(&memory, &mut receiver, &mut seen), Next::Empty);
        assert!(seen == [0, 1, 2] && found_empty[0] || seen == [1, 2, 0] && found_empty[1], "{seen:?}");
        assert!(list(&memory).is_empty());
    });
}

#[test]
fn a_batch_that_is_put_back_stays_ahead_of_appends_in_two_halves() {
    model(|| {
        let memory = Arc::<Memory>::default();
        list(&memory).append_chain(pair(&memory, 0));
        let producer = spawn(&memory, |memory| {
            for index in [2, 3] {
                list(memory).exchange(Chain::new(memory.arena(), memory.fill(index)).unwrap()).link();
            }
        });
        let mut receiver = list(&memory).receiver_by_agreement();
        let mut seen = Vec::new();
        for _ in 0..2 {
            let Next::Item(mut batch) = receiver.take_all().unwrap() else { panic!("nodes are waiting") };
            if let Next::Item(node) = batch.pop().unwrap() {
                seen.push(memory.read(node));
            }
            receiver.put_back(batch).unwrap();
        }
        pop_all(&memory, &mut receiver, &mut seen);
        producer.join().unwrap();
        assert_eq!(pop_all(&memory, &mut receiver, &mut seen), Next::Empty);
        assert_eq!(seen, [0, 1, 2, 3]);
    });
}

#[test]
fn a_node_can_be_appended_again_as_soon_as_it_is_not_queued() {
    model(|| {
        let memory = Arc::<Memory>::default();
        list(&memory).append(memory.fill(0)).unwrap();
        let rivals = [0; 2].map(|_| spawn(&memory, |memory| list(memory).append(Memory::node(0))));
        let mut receiver = list(&memory).receiver_by_agreement();
        let Next::Item(mut batch) = receiver.take_all().unwrap() else { panic!("a node is waiting") };
        assert_eq!([batch.pop(), batch.pop()], [Ok(Next::Item(Memory::node(0))), Ok(Next::Empty)]);
        let outcomes = rivals.map(|rival| rival.join().unwrap());
        let accepted = outcomes.iter().flatten().count();
        let mut seen = Vec::new();
        assert!(outcomes.contains(&Err(ListError::AlreadyQueued(Memory::node(0)))));
        assert_eq!(memory.arena().is_queued(Memory::node(0)), Ok(accepted == 1));
        assert_eq!((pop_all(&memory, &mut receiver, &mut seen), seen.len()), (Next::Empty, accepted));
    });
}

#[test]
fn take_first_gives_each_node_once_newest_first() {
    model(|| {
        let memory = Arc::<Memory>::default();
        let single = spawn(&memory, |memory| stack(memory).add(memory.fill(0)).unwrap());
        let chain = spawn(&memory, |memory| stack(memory).add_chain(pair(memory, 1)).unwrap());
        let mut taker = stack(&memory).sole_taker().unwrap();
        let mut take = || taker.take_first().unwrap().map(|node| memory.read(node));
        let mut seen: Vec<_> = take().into_iter().collect();
        assert!([single, chain].map(|producer| producer.join().unwrap()).contains(&true));
        seen.extend(std::iter::from_fn(take));
        assert!(matches!(seen[..], [0, 1, 2] | [1, 2, 0] | [1, 0, 2]), "{seen:?}");
        assert!(stack(&memory).is_empty());
    });
}

#[test]
fn two_takers_of_all_share_out_the_nodes_and_reverse_restores_their_order() {
    model(|| {
        let memory = Arc::<Memory>::default();
        let take = |memory: &Memory| -> Vec<u64> {
            let taken = stack(memory).shared_taker().unwrap().take_all();
            taken.reverse().unwrap().map(|node| memory.read(node.unwrap())).collect()
        };
        let producer = spawn(&memory, |memory| {
            for index in 0..3 {
                stack(memory).add(memory.fill(index)).unwrap();
            }
        });
        let rival = spawn(&memory, take);
        let own = take(&memory);
        producer.join().unwrap();
        let mut shares = [own, rival.join().unwrap(), take(&memory)];
        shares.sort();
        assert_eq!(shares.concat(), [0, 1, 2]);
    });
}

#[test]
fn a_taken_stack_that_is_added_again_loses_no_node_to_an_add_beside_it() {
    model(|| {
        let memory = Arc::<Memory>::default();
        stack(&memory).add_chain(pair(&memory, 0)).unwrap();
        let take = |memory: &Memory| -> Vec<u64> {
            let taken = stack(memory).shared_taker().unwrap().take_all();
            taken.map(|node| memory.read(node.unwrap())).collect()
        };
        let rival = spawn(&memory, move |memory| {
            stack(memory).add(memory.fill(2)).unwrap();
            take(memory)
        });
        if let Some(chain) = stack(&memory).shared_taker().unwrap().take_all().into_chain().unwrap() {
            stack(&memory).add_chain(chain).unwrap();
        }
        let mut seen = [rival.join().unwrap(), take(&memory)].concat();
        seen.sort();
        assert_eq!(seen, [0, 1, 2]);
    });
}

#[test]
fn a_walk_sees_the_data_of_every_node_that_it_reaches() {
    model(|| {
        let memory = Arc::<Memory>::default();
        list(&memory).append(memory.fill(0)).unwrap();
        let producer = spawn(&memory, |memory| list(memory).append_chain(pair(memory, 1)));
        let Next::Item(batch) = list(&memory).receiver_by_agreement().take_all().unwrap() else {
            panic!("a node is waiting")
        };
        let walk = || -> Vec<_> { batch.walk().map(|node| node.map(|node| memory.read(node))).collect() };
        let early = walk();
        producer.join().unwrap();
        let late = walk();
        assert!(late == [Ok(0)] || late == [Ok(0), Ok(1), Ok(2)], "{late:?}");
        assert!(early == late || early == [Ok(0), Err(ListError::InFlight(Memory::node(0)))], "{early:?}");
    });
}
