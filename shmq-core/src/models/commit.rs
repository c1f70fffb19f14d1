//! The commit: whoever reads a lane's cursor beside the consumer gets a whole one that was
//! committed, and none older than what it has seen already.

use std::sync::Arc;

use super::{model_with_preemptions, spawn};
use crate::layout::header::Commit;
use crate::layout::lane::{Cursor, Lane};
use crate::layout::origin::Origin;
use crate::sys::atomic::{Acquire, AtomicU64, Release};

#[derive(Default)]
struct Cursors {
    lanes: [Lane; 2],
    commit: AtomicU64,
}

/// A cursor whose every field tells `version`.
fn cursor(version: u8) -> Cursor {
    let number = u64::from(version);
    let origin = Origin([version; Origin::SIZE]);
    Cursor { position: 8 * number, delivered: number, reported: number, skipped: number, origin }
}

impl Cursors {
    /// As `Ledger::commit`.
    fn commit(&self, epoch: u64) {
        self.commit.store(Commit(epoch << 1).next(false).0, Release);
    }

    /// The version of a lane's cursor.
    fn read(&self, lane: usize) -> u64 {
        let Cursor { position, delivered, reported, skipped, origin } = self.lanes[lane].committed_cursor(&self.commit);
        assert_eq!([position / 8, reported, skipped, origin.0[0].into()], [delivered; 4], "the cursor is torn");
        delivered
    }
}

/// Runs `reader` beside `consumer`. Few preemptions are needed: the reader only loads, and loom
/// tries every older value that a load may give even after the consumer has ended.
fn beside(consumer: fn(&Cursors), reader: fn(&Cursors)) {
    model_with_preemptions(1, move || {
        let cursors = Arc::<Cursors>::default();
        let reader = spawn(&cursors, reader);
        consumer(&cursors);
        reader.join().unwrap();
    });
}

#[test]
fn a_cursor_is_whole_and_committed_while_its_slot_is_used_again() {
    let consumer = |cursors: &Cursors| {
        cursors.lanes[0].stage(0, &cursor(1));
        cursors.commit(0);
        cursors.lanes[0].stage(1, &cursor(2));
    };
    beside(consumer, |cursors| assert!(cursors.read(0) < 2));
}

#[test]
fn one_commit_moves_every_lane_before_producers_are_told() {
    let consumer = |cursors: &Cursors| {
        for lane in cursors.lanes.iter() {
            lane.stage(0, &cursor(1));
        }
        cursors.commit(0);
        cursors.lanes[0].show(&cursor(1));
    };
    beside(consumer, |cursors| {
        let shown = cursors.lanes[0].acked.load(Acquire) / 8;
        let first = cursors.read(0);
        let second = cursors.read(1);
        assert!(shown <= first && first <= second);
    });
}

/// A consumer stages a cursor and dies. Its successor commits the same epoch for another lane.
fn die_and_resume(cursors: &Cursors, unstages: bool) {
    cursors.lanes[0].stage(0, &cursor(1));
    if unstages {
        cursors.lanes[0].unstage(0);
    }
    cursors.commit(0);
}

#[test]
fn what_a_dead_consumer_staged_never_counts() {
    beside(|cursors| die_and_resume(cursors, true), |cursors| assert_eq!(cursors.read(0), 0));
}

#[test]
#[should_panic(expected = "a staged cursor counts")]
fn the_model_notices_a_successor_that_does_not_unstage() {
    beside(
        |cursors| die_and_resume(cursors, false),
        |cursors| assert_eq!(cursors.read(0), 0, "a staged cursor counts"),
    );
}

#[test]
#[should_panic(expected = "the cursor is torn")]
fn the_model_notices_a_commit_before_the_staging() {
    let consumer = |cursors: &Cursors| {
        cursors.commit(0);
        cursors.lanes[0].stage(0, &cursor(1));
    };
    beside(consumer, |cursors| _ = cursors.read(0));
}
