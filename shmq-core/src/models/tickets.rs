//! Ticket order: stamps follow the order of appends, and a round that delivers a stamp below its
//! mark has seen every append that returned before that one began.
//!
//! Loom takes a `SeqCst` fence for what it is, but a `SeqCst` access for little more than an
//! acquire or a release. That is enough while the later append takes a new ticket. A reused ticket
//! rests on the one order of all `SeqCst` accesses, so there a fence after the earlier append stands
//! in for it. No model thus notices if `Lane::publish`, `MpscList::exchange` or the load in
//! `Counter::stamp` is weakened from `SeqCst`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::queue::Small;
use super::{model, spawn};
use crate::layout::ticket::{Counter, Stub};
use crate::sys::atomic::{SeqCst, fence};

/// The lane of the append that returns first, and that of the one that begins after it.
const EARLIER: usize = 0;
const LATER: usize = 1;

#[derive(Default)]
struct Ticketed {
    counter: Counter,
    queue: Small,
}

/// What a reader found: its mark, and the lanes that have a record.
struct Round {
    mark: u64,
    has_record: [bool; 2],
}

impl Ticketed {
    /// With both lanes parked, so that only the ready list leads to them, or with neither.
    fn new(is_parked: bool) -> Arc<Self> {
        let ticketed = Arc::<Self>::default();
        if is_parked {
            ticketed.queue.lanes.iter().for_each(|lane| lane.initialise(0));
        }
        ticketed
    }

    fn has_records(&self, tracked: [bool; 2]) -> [bool; 2] {
        [EARLIER, LATER].map(|lane| tracked[lane] && self.queue.lanes[lane].published().position() != 0)
    }

    /// As `Consumer::look`.
    fn consume(&self, is_parked: bool) -> Round {
        let mark = self.counter.take_mark();
        let mut tracked = [!is_parked; 2];
        self.queue.collect(&mut tracked);
        Round { mark, has_record: self.has_records(tracked) }
    }
}

/// The stub of a producer that has found itself alone, and uses its ticket again if it can.
fn lone_stub(counter: &Counter) -> Stub {
    let mut stub = Stub::default();
    counter.stamp(&mut stub);
    counter.stamp(&mut stub);
    stub
}

#[derive(Clone, Copy, PartialEq)]
enum LaterTicket {
    New,
    Reused,
}

/// Runs `read` beside two appends, of which the second begins when the first has returned. They
/// share a thread, which orders them no more than a hand-over between two threads would.
fn read_beside_two_appends(
    is_parked: bool,
    ticket: LaterTicket,
    read: impl Fn(&Ticketed) -> Round + Send + Sync + 'static,
) {
    let ever_delivered = Arc::new(AtomicBool::new(false));
    let delivered = Arc::clone(&ever_delivered);
    model(move || {
        let ticketed = Ticketed::new(is_parked);
        let producers = spawn(&ticketed, move |Ticketed { counter, queue }| {
            let earlier = counter.stamp(&mut Stub::default());
            // The later producer is busy between the earlier one's stamp and its publication.
            let mut stub = if ticket == LaterTicket::Reused { lone_stub(counter) } else { Stub::default() };
            queue.append(EARLIER, 1, false);
            if ticket == LaterTicket::Reused {
                fence(SeqCst);
            }
            let later = counter.stamp(&mut stub);
            queue.append(LATER, 1, false);
            (earlier, later)
        });
        let round = read(&ticketed);
        let (earlier, later) = producers.join().unwrap();
        assert!(earlier < later);
        let delivers_later = round.has_record[LATER] && later < round.mark;
        assert!(!delivers_later || round.has_record[EARLIER], "the later append overtook");
        delivered.fetch_or(delivers_later, SeqCst);
    });
    assert!(ever_delivered.load(SeqCst), "no execution delivers the later append, so the model shows nothing");
}

#[test]
fn a_round_that_delivers_an_append_has_seen_the_one_before() {
    for is_parked in [false, true] {
        for ticket in [LaterTicket::New, LaterTicket::Reused] {
            read_beside_two_appends(is_parked, ticket, move |ticketed| ticketed.consume(is_parked));
        }
    }
}

#[test]
fn an_inspector_that_shows_an_append_has_seen_the_one_before() {
    for ticket in [LaterTicket::New, LaterTicket::Reused] {
        read_beside_two_appends(false, ticket, |ticketed| {
            // An inspector's mark passes a ticket only once some other producer has taken the next.
            ticketed.counter.stamp(&mut Stub::default());
            let mark = ticketed.counter.read_mark();
            Round { mark, has_record: ticketed.has_records([true; 2]) }
        });
    }
}

#[test]
#[should_panic(expected = "the later append overtook")]
fn the_model_notices_a_mark_that_is_taken_after_the_lanes_are_read() {
    read_beside_two_appends(false, LaterTicket::New, |ticketed| {
        let has_record = ticketed.has_records([true; 2]);
        Round { mark: ticketed.counter.take_mark(), has_record }
    });
}

#[test]
fn a_ticket_is_not_used_again_after_another_lanes_append_or_a_mark() {
    model(|| {
        let ticketed = Ticketed::new(false);
        let mut stub = lone_stub(&ticketed.counter);
        let rival = spawn(&ticketed, |ticketed| ticketed.counter.stamp(&mut Stub::default()));
        let consumer = spawn(&ticketed, |ticketed| ticketed.counter.take_mark());
        let beside = ticketed.counter.stamp(&mut stub);
        let (theirs, mark) = (rival.join().unwrap(), consumer.join().unwrap());
        let after = ticketed.counter.stamp(&mut stub);
        assert!(beside != theirs && beside <= after && theirs < after && mark < after);
        assert!(after < ticketed.counter.take_mark());
    });
}
