//! The queue's protocols: publish and park, the ready list, sleep and wake, blocks.

use std::sync::Arc;

use super::{Memory, Payload, model, spawn};
use crate::layout::bell::Bell;
use crate::layout::lane::{Lane, Word};
use crate::layout::pool::{Counters, Entry, Name, Pool};
use crate::list::{Chain, MpscList, Next};
use crate::sys::atomic::{AtomicU64, Relaxed, Release};

#[test]
fn a_lane_is_never_parked_over_a_record_or_a_drop_without_its_owner_knowing() {
    for is_drop in [false, true] {
        model(move || {
            let shared = Arc::<(Lane, Payload)>::default();
            let producer = spawn(&shared, move |(lane, payload)| {
                if is_drop {
                    lane.dropped.store(1, Release);
                    return lane.publish(Word(0));
                }
                payload.set(7);
                lane.count(Word(0).advanced(24), 1);
                lane.publish(Word(0).advanced(24))
            });
            let (lane, payload) = &*shared;
            let seen = lane.published();
            if seen.position() != 0 {
                assert_eq!((payload.get(), lane.appended(seen)), (7, 1));
            }
            let is_parked = seen.position() == 0 && lane.park(seen, 0);
            let will_announce = producer.join().unwrap();
            assert!(!is_parked || will_announce);
        });
    }
}

/// Two lanes, the ready list and the bell.
#[derive(Default)]
pub(super) struct Small {
    pub(super) lanes: [Lane; 2],
    memory: Memory,
    pub(super) bell: Bell,
}

impl Small {
    pub(super) fn parked() -> Arc<Self> {
        let small = Arc::<Self>::default();
        for lane in small.lanes.iter() {
            lane.initialise(0);
        }
        small
    }

    pub(super) fn ready(&self) -> MpscList<'_> {
        MpscList::at(self.memory.arena(), 0).unwrap()
    }

    /// The `count`th append to a lane. One that `dies` does so between its exchange and its link.
    /// Tells whether the lane was parked.
    pub(super) fn append(&self, index: usize, count: u64, dies: bool) -> bool {
        let was_parked = self.lanes[index].publish(Word(24 * count));
        if was_parked {
            let chain = Chain::forced(self.memory.arena(), Memory::node(index as u64)).unwrap();
            let appending = self.ready().exchange(chain);
            if dies { std::mem::forget(appending) } else { appending.link() }
        }
        was_parked
    }

    /// As `Roster::collect`.
    pub(super) fn collect(&self, tracked: &mut [bool; 2]) {
        let mut receiver = self.ready().receiver_by_agreement();
        let mut walk = || {
            let Ok(Next::Item(mut taken)) = receiver.take_all() else { return false };
            for _ in 0..=2 {
                match taken.pop() {
                    Ok(Next::Item(node)) => tracked[usize::from(node != Memory::node(0))] = true,
                    end => return end == Ok(Next::Empty),
                }
            }
            false
        };
        if !self.ready().is_empty() && !walk() {
            receiver.reset();
            for (tracked, lane) in tracked.iter_mut().zip(&self.lanes) {
                *tracked |= !lane.published().is_parked();
            }
        }
    }
}

#[test]
fn a_finished_append_is_collected_though_another_dies_before_its_link() {
    model(|| {
        let small = Small::parked();
        let mut tracked = [false; 2];
        let victim = spawn(&small, |small| small.append(0, 1, true));
        let other = spawn(&small, |small| small.append(1, 1, false));
        small.collect(&mut tracked);
        other.join().unwrap();
        small.collect(&mut tracked);
        assert!(tracked[1]);
        victim.join().unwrap();
    });
}

#[test]
fn a_late_link_hides_no_lane_that_was_parked_and_woke_again() {
    model(|| {
        let small = Small::parked();
        let mut tracked = [false; 2];
        small.append(0, 1, false);
        let late = spawn(&small, |small| small.append(1, 1, false));
        small.collect(&mut tracked);
        assert!(tracked[0] && small.lanes[0].park(Word(24), 0));
        tracked[0] = false;
        let again = spawn(&small, |small| small.append(0, 2, false));
        small.collect(&mut tracked);
        again.join().unwrap();
        small.collect(&mut tracked);
        assert!(tracked[0]);
        late.join().unwrap();
        small.collect(&mut tracked);
        assert!(tracked[1]);
    });
}

#[test]
fn a_consumer_that_falls_asleep_over_an_append_is_woken() {
    model(|| {
        let small = Small::parked();
        let producer = spawn(&small, |small| {
            small.append(0, 1, false);
            small.bell.count_ring()
        });
        let token = small.bell.arm();
        let sleeps = small.ready().is_empty() && small.bell.would_sleep(token);
        let wakes = producer.join().unwrap();
        assert!(!sleeps || wakes);
    });
}

#[derive(Default)]
struct Blocks {
    counters: Counters,
    entries: [Entry; 2],
    bytes: [Payload; 2],
    /// Bytes that an inspector may read at any time.
    racy: AtomicU64,
}

impl Blocks {
    fn pool(&self) -> Pool<'_> {
        Pool { counters: &self.counters, entries: &self.entries }
    }
}

const OLD: Name = Name { lane: 9, number: 0 };

#[test]
fn a_block_has_one_owner_and_is_written_only_after_it_was_read() {
    model(|| {
        let blocks = Arc::<Blocks>::default();
        assert_eq!(blocks.pool().claim(OLD), Some(0));
        let claim = |lane| {
            spawn(&blocks, move |blocks| {
                let block = blocks.pool().claim(Name { lane, number: 0 })?;
                blocks.bytes[block as usize].set(1);
                Some(block)
            })
        };
        let claimers = [claim(0), claim(1)];
        assert_eq!(blocks.bytes[0].get(), 0);
        blocks.pool().credit(1);
        assert!(blocks.pool().free(0, OLD, true));
        let [first, second] = claimers.map(|claimer| claimer.join().unwrap());
        assert_ne!(first, second);
        assert_eq!(blocks.pool().held().count(), [first, second].iter().flatten().count());
    });
}

#[test]
fn an_inspector_never_takes_new_bytes_under_an_old_name() {
    model(|| {
        let blocks = Arc::<Blocks>::default();
        assert_eq!([blocks.pool().claim(OLD), blocks.pool().claim(Name { lane: 8, number: 0 })], [Some(0), Some(1)]);
        let others = spawn(&blocks, |blocks| {
            blocks.pool().free(0, OLD, true);
            assert_eq!(blocks.pool().claim(Name { lane: 0, number: 0 }), Some(0));
            blocks.racy.store(1, Relaxed);
        });
        let copied = blocks.racy.load(Relaxed);
        assert!(copied == 0 || !blocks.pool().still_named(0, OLD));
        others.join().unwrap();
    });
}
