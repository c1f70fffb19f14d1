//! The source of stamps in ticket order.
//!
//! A producer takes a ticket with one fetch-add. While nobody has taken another since, it uses the
//! same one again, which costs a load: no other lane's append can have begun and ended in between.
//! The consumer takes a ticket as each round's mark, which ends that reuse.
//!
//! If append A returned before B began and B's stamp is below a mark, the round sees A: A's
//! publication and its exchange on the ready list, B's access to the counter, the mark and the
//! round's fence are all sequentially consistent, and come in that order.

use crate::sys::atomic::{AtomicU64, SeqCst, fence};

#[repr(transparent)]
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

/// What a producer remembers of its last ticket.
#[derive(Clone, Copy, Default)]
pub(crate) struct LastTicket {
    /// The counter as this producer left it.
    left: u64,
    /// Whether it found the counter as it had left it. Among rivals a load would only add a miss.
    is_alone: bool,
}

impl LastTicket {
    /// Has the next stamp be a new ticket.
    pub(crate) fn expire(&mut self) {
        self.is_alone = false;
    }
}

impl Counter {
    #[inline(always)]
    pub(crate) fn stamp(&self, last_ticket: &mut LastTicket) -> u64 {
        if !(last_ticket.is_alone && self.0.load(SeqCst) == last_ticket.left) {
            let ticket = self.0.fetch_add(1, SeqCst);
            *last_ticket = LastTicket { left: ticket.wrapping_add(1), is_alone: ticket == last_ticket.left };
        }
        last_ticket.left.wrapping_sub(1)
    }

    /// The consumer's mark: every stamp below it belongs to an append that has begun.
    #[inline]
    pub(crate) fn take_mark(&self) -> u64 {
        let mark = self.0.fetch_add(1, SeqCst);
        fence(SeqCst);
        mark
    }

    /// The same for an inspector, which cannot write: the last ticket, which may still be in use.
    pub(crate) fn read_mark(&self) -> u64 {
        let mark = self.0.load(SeqCst).saturating_sub(1);
        fence(SeqCst);
        mark
    }
}
