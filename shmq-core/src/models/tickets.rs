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
use crate::layout::ticket::{Counter, LastTicket};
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
    /// Only the ready list leads to the lanes that are `parked`.
    fn new(parked: &[usize]) -> Arc<Self> {
        let ticketed = Arc::<Self>::default();
        for &lane in parked {
            ticketed.queue.lanes[lane].initialise(0);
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

/// The last ticket of a producer that has found itself alone, and uses its ticket again if it can.
fn lone_producer(counter: &Counter) -> LastTicket {
    let mut last_ticket = LastTicket::default();
    counter.stamp(&mut last_ticket);
    counter.stamp(&mut last_ticket);
    last_ticket
}

#[derive(Clone, Copy, PartialEq)]
enum LaterTicket {
    New,
    Reused,
}

/// Runs `read` beside two appends, of which the second begins when the first has returned. They
/// share a thread, which orders them no more than a hand-over between two threads would.
fn read_beside_two_appends(
    parked: &'static [usize],
    ticket: LaterTicket,
    read: impl Fn(&Ticketed) -> Round + Send + Sync + 'static,
) {
    let ever_delivered = Arc::new(AtomicBool::new(false));
    let delivered = Arc::clone(&ever_delivered);
    model(move || {
        let ticketed = Ticketed::new(parked);
        let producers = spawn(&ticketed, move |Ticketed { counter, queue }| {
            let earlier = counter.stamp(&mut LastTicket::default());
            // The later producer is busy between the earlier one's stamp and its publication.
            let mut last_ticket =
                if ticket == LaterTicket::Reused { lone_producer(counter) } else { LastTicket::default() };
            queue.append(EARLIER, 1, false);
            if ticket == LaterTicket::Reused {
                fence(SeqCst);
            }
            let later = counter.stamp(&mut last_ticket);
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
            let parked: &[usize] = if is_parked { &[EARLIER, LATER] } else { &[] };
            read_beside_two_appends(parked, ticket, move |ticketed| ticketed.consume(is_parked));
        }
    }
}

/// As `Consumer::look_at_lone_lane`, with the later append's lane as the lone one.
fn consume_lone_lane(ticketed: &Ticketed, looks_at_ready_list_first: bool) -> Round {
    let mut tracked = [false, true];
    if looks_at_ready_list_first {
        ticketed.queue.collect(&mut tracked);
    }
    let has_record = ticketed.has_records(tracked);
    if looks_at_ready_list_first || ticketed.queue.ready().is_empty() {
        return Round { mark: u64::MAX, has_record };
    }
    let mark = ticketed.counter.take_mark();
    ticketed.queue.collect(&mut tracked);
    Round { mark, has_record: ticketed.has_records(tracked) }
}

#[test]
fn a_lone_lane_needs_no_mark_if_the_ready_list_is_empty_afterwards() {
    read_beside_two_appends(&[EARLIER], LaterTicket::New, |ticketed| consume_lone_lane(ticketed, false));
}

#[test]
#[should_panic(expected = "the later append overtook")]
fn the_model_notices_a_look_at_the_ready_list_before_the_lone_lane() {
    read_beside_two_appends(&[EARLIER], LaterTicket::New, |ticketed| consume_lone_lane(ticketed, true));
}

#[test]
fn an_inspector_that_shows_an_append_has_seen_the_one_before() {
    for ticket in [LaterTicket::New, LaterTicket::Reused] {
        read_beside_two_appends(&[], ticket, |ticketed| {
            // An inspector's mark passes a ticket only once some other producer has taken the next.
            ticketed.counter.stamp(&mut LastTicket::default());
            let mark = ticketed.counter.read_mark();
            Round { mark, has_record: ticketed.has_records([true; 2]) }
        });
    }
}

#[test]
#[should_panic(expected = "the later append overtook")]
fn the_model_notices_a_mark_that_is_taken_after_the_lanes_are_read() {
    read_beside_two_appends(&[], LaterTicket::New, |ticketed| {
        let has_record = ticketed.has_records([true; 2]);
        Round { mark: ticketed.counter.take_mark(), has_record }
    });
}

#[test]
fn a_ticket_is_not_used_again_after_another_lanes_append_or_a_mark() {
    model(|| {
        let ticketed = Ticketed::new(&[]);
        let mut last_ticket = lone_producer(&ticketed.counter);
        let rival = spawn(&ticketed, |ticketed| ticketed.counter.stamp(&mut LastTicket::default()));
        let consumer = spawn(&ticketed, |ticketed| ticketed.counter.take_mark());
        let beside = ticketed.counter.stamp(&mut last_ticket);
        let theirs = rival.join().unwrap();
        let mark = consumer.join().unwrap();
        let after = ticketed.counter.stamp(&mut last_ticket);
        assert!(beside != theirs && beside <= after && theirs < after && mark < after);
        assert!(after < ticketed.counter.take_mark());
    });
}
