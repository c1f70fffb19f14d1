//! The prompt wait, a lingering nap, and a watcher that sleeps for a consumer.

use std::sync::Arc;

use loom::sync::Mutex;

use super::queue::Small;
use super::{model, spawn};
use crate::layout::bell::Bell;
use crate::layout::lane::Word;

#[test]
fn a_consumer_that_parks_and_sleeps_at_once_is_woken_by_the_next_append() {
    model(|| {
        let small = Small::parked();
        small.append(0, 1, false);
        small.collect(&mut [false; 2]);
        // As `Writer::publish`: only an append that finds its lane parked rings.
        let producer = spawn(&small, |small| small.append(0, 2, false) && small.bell.count_ring());
        // As `Consumer::wait_promptly`, after a look that found nothing beyond the first record.
        let sleeps = small.lanes[0].park(Word(24), 0) && {
            let token = small.bell.arm();
            small.ready().is_empty() && small.bell.would_sleep(token)
        };
        let wakes = producer.join().unwrap();
        assert!(!sleeps || wakes);
    });
}

#[test]
fn a_consumer_that_lingers_sees_a_burst_or_is_woken_for_it() {
    model(|| {
        let small = Small::parked();
        small.append(0, 1, false);
        // As `Region::ring_for_blocks` once it has decided to ring, and as a flush. The lane is not parked.
        let producer = spawn(&small, |small| !small.append(0, 2, false) && small.bell.count_ring());
        // As `Consumer::prepare_rest`, after a look that found nothing beyond the first record.
        let token = small.bell.arm();
        let sleeps = small.lanes[0].published().position() == 24 && small.bell.would_sleep(token);
        let wakes = producer.join().unwrap();
        assert!(!sleeps || wakes);
    });
}

/// A watcher with one slot, which holds the token of a sleeping consumer.
#[derive(Default)]
struct Watcher {
    slot: Mutex<Option<u32>>,
    table_changed: Bell,
}

#[test]
fn a_watcher_that_falls_asleep_over_a_new_sleeper_or_its_append_is_woken() {
    model(|| {
        let shared = Arc::new((Small::parked(), Watcher::default()));
        let producer = spawn(&shared, |(small, _)| small.append(0, 1, false) && small.bell.count_ring());
        // As `Service::call_or_wait` and `Slot::watch`. `None` if the consumer sees the record itself.
        let consumer = spawn(&shared, |(small, watcher)| {
            let token = small.bell.arm();
            small.ready().is_empty().then(|| {
                *watcher.slot.lock().unwrap() = Some(token);
                watcher.table_changed.count_ring()
            })
        });
        // As the watcher's loop, with the kernel's comparison of each word.
        let (small, watcher) = &*shared;
        let own_token = watcher.table_changed.arm();
        let watched = *watcher.slot.lock().unwrap();
        let sleeps =
            watcher.table_changed.would_sleep(own_token) && watched.is_none_or(|token| small.bell.would_sleep(token));

        let producer_wakes = producer.join().unwrap();
        if let Some(consumer_wakes) = consumer.join().unwrap() {
            assert!(!sleeps || if watched.is_some() { producer_wakes } else { consumer_wakes });
        }
    });
}
