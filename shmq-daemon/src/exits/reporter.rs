//! Appending reports at a bounded rate, and a count in the place of the others.

use std::time::{Duration, Instant};

use shmq_core::internal::{Exit, Proxy, Sender, Tenancies, report_exit};
use shmq_core::{Level, Log, Origin, Queue, WhenFull};

/// The tag of the lane that the reports go through, and of the counts.
const TAG: &str = "shmqd";
/// An append that finds no room fails at once, and is not counted as a drop: it is tried again.
const NO_WAIT: WhenFull = WhenFull::KeepAfter(Duration::ZERO);
const SEARCH_PAUSE: Duration = Duration::from_secs(1);
const COUNT_PERIOD: Duration = Duration::from_secs(10);

/// Allows `burst` reports at once, and then one for each `interval`.
struct Allowance {
    burst: u32,
    interval: Duration,
    /// When all of the burst is allowed again.
    restored_at: Instant,
}

impl Allowance {
    fn is_spent(&self, now: Instant) -> bool {
        self.restored_at > now + self.interval * (self.burst - 1)
    }

    fn spend(&mut self, now: Instant) {
        self.restored_at = self.restored_at.max(now) + self.interval;
    }
}

pub(super) struct Reporter {
    pub(super) destination: Queue,
    /// It is held for one look only, or a removed file would never be without producers.
    proxy: Option<Proxy>,
    /// A search for a lane opens and closes the file, which wakes the waiter. So one that has failed is not repeated at once.
    next_search_at: Instant,
    /// Programs that end with `_exit` must not use up the allowance of those that crash.
    failures: Allowance,
    unknown_ends: Allowance,
    counts_failure: bool,
    next_count_at: Instant,
}

impl Reporter {
    pub(super) fn new(destination: &Queue) -> Self {
        let now = Instant::now();
        Self {
            destination: destination.clone(),
            proxy: None,
            next_search_at: now,
            failures: Allowance { burst: 256, interval: Duration::from_millis(100), restored_at: now },
            unknown_ends: Allowance { burst: 64, interval: Duration::from_secs(1), restored_at: now },
            counts_failure: false,
            next_count_at: now,
        }
    }

    /// Has the next report look for a lane, even if that has just failed.
    pub(super) fn hurry(&mut self) {
        self.next_search_at = Instant::now();
    }

    fn proxy(&mut self) -> Option<&mut Proxy> {
        if self.proxy.is_none() && Instant::now() >= self.next_search_at {
            self.proxy = self.destination.producer(TAG).ok().map(Proxy::new);
            if self.proxy.is_none() {
                self.next_search_at = Instant::now() + SEARCH_PAUSE;
            }
        }
        self.proxy.as_mut()
    }

    /// Reports or counts the end of `pid`, whose records had `origin`. False if the queue has no room for that yet.
    pub(super) fn report(
        &mut self,
        pid: u32,
        origin: &Origin,
        exit: Exit,
        tenancies: &Tenancies,
        now: Instant,
    ) -> bool {
        if self.allowance(exit).is_spent(now) {
            self.count(exit, tenancies);
            return true;
        }
        let sender = Sender { pid, uid: origin.uid(), tag: origin.tag() };
        let is_appended = self.proxy().is_some_and(|proxy| report_exit(proxy, sender, exit, NO_WAIT).is_ok());
        if is_appended {
            self.allowance(exit).spend(now);
        }
        is_appended
    }

    fn allowance(&mut self, exit: Exit) -> &mut Allowance {
        if exit == Exit::Unknown { &mut self.unknown_ends } else { &mut self.failures }
    }

    /// For an end that gets no report of its own.
    pub(super) fn count(&mut self, exit: Exit, tenancies: &Tenancies) {
        self.counts_failure |= exit != Exit::Unknown;
        tenancies.add_unreported(1);
    }

    /// Ends a look: appends the count if that is due or it `is_last`, and gives the lane back.
    pub(super) fn finish(&mut self, tenancies: &Tenancies, now: Instant, is_last: bool) {
        let ends = tenancies.unreported();
        if ends != 0 && (is_last || now >= self.next_count_at) {
            let level = if self.counts_failure { Level::Error } else { Level::Notice };
            let message = format!("too many producers have ended to report each: {ends} more");
            let values = [("event", "exits".into()), ("count", u64::from(ends).into())];
            let record = Log::new(level, &message).with_values(&values);
            if self.proxy().is_some_and(|proxy| proxy.producer().append_all([record], NO_WAIT).is_ok()) {
                tenancies.add_unreported(ends.cast_signed().wrapping_neg());
                self.counts_failure = false;
                self.next_count_at = now + COUNT_PERIOD;
            }
        }
        self.proxy = None;
    }
}
