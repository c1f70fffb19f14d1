//! What the thread of a queue's file inputs does: it looks at the files, and visits those that have grown.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit};
use shmq_core::Queue;
use shmq_core::internal::{Proxy, identity_of};
use shmq_figures::sink_table::{Figure, State};
use tracing::{error, info, warn};

use super::journal::{Change, Journal};
use super::scan::{Scanner, describe, is_passing};
use super::segment::Segment;
use super::task::{FileSetup, Orders, Shared};
use super::visit::{Halt, Visit, Volume};

/// The lane's own tag.
const TAG: &str = "shmqd-input";
/// The pause between two scans grows from the first to the second while nothing changes.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// With many files a scan is followed by a rest that is so many times as long, up to the longest.
const SCAN_SHARE: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(1);
const RETRY_FILE: Duration = Duration::from_secs(1);
/// The bytes of a line, until some have been read.
const USUAL_LINE: u64 = 100;
const MOST_OPEN: usize = 256;

struct Outlet {
    queue: Queue,
    identity: u64,
    proxy: Proxy,
}

pub(super) struct Follower {
    shared: Arc<Shared>,
    setup: Arc<FileSetup>,
    journal: Journal,
    scanner: Scanner,
    outlet: Option<Outlet>,
    visit: Option<Visit>,
    /// The segment that was visited last.
    last_serial: u64,
    appended: Volume,
    complaint: Option<String>,
}

impl Follower {
    pub(super) fn new(shared: Arc<Shared>, setup: Arc<FileSetup>, journal: Journal) -> Self {
        let (scanner, appended) = Default::default();
        Self {
            shared,
            setup,
            journal,
            scanner,
            outlet: None,
            visit: None,
            last_serial: u64::MAX,
            appended,
            complaint: None,
        }
    }

    /// Works until it is told to stop.
    pub(super) fn run(mut self) -> Result<(), String> {
        let outcome = self.work().and_then(|()| self.journal.sync(true).map_err(|error| self.journal_failure(&error)));
        self.shared.meter.set_state(State::Ok, "");
        outcome
    }

    fn journal_failure(&self, error: &io::Error) -> String {
        format!("cannot write {}: {error}", self.journal.path().display())
    }

    fn work(&mut self) -> Result<(), String> {
        let mut pause = SHORTEST_PAUSE;
        while let Some(orders) = self.shared.orders() {
            let began_at = Instant::now();
            let may_append = self.look(orders)?;
            let next_scan = Instant::now() + LONGEST_REST.min(began_at.elapsed() * SCAN_SHARE);
            let before = self.appended.records;
            let has_more = may_append && self.read_until(next_scan.max(began_at + LONGEST_PAUSE))?;
            self.show_troubles();
            let is_quiet = self.appended.records == before && self.scanner.resting.is_empty();
            pause = if is_quiet { LONGEST_PAUSE.min(pause * 2) } else { SHORTEST_PAUSE };
            if !has_more {
                self.shared.wait(next_scan.max(Instant::now() + pause));
            }
        }
        Ok(())
    }

    /// Brings the segments and the outlet up to date. Tells whether records can be appended now.
    fn look(&mut self, Orders { setup, queues, .. }: Orders) -> Result<bool, String> {
        if !Arc::ptr_eq(&setup, &self.setup) {
            self.setup = setup;
            self.scanner = Scanner::default();
            self.break_off_visit();
            self.journal.segments.values_mut().for_each(|segment| segment.input = None);
        }
        let may_append = self.follow_queue(&queues)?;
        drop(queues);
        self.assign_inputs();
        self.scanner.spare_descriptors = self.close_idle_files();
        let scanned = self.scanner.scan(&self.setup, &mut self.journal);
        scanned.and_then(|()| self.journal.sync(false)).map_err(|error| self.journal_failure(&error))?;
        self.assign_inputs();
        if self
            .visit
            .as_ref()
            .is_some_and(|visit| !self.journal.segments.get(&visit.serial).is_some_and(|segment| visit.is_of(segment)))
        {
            self.break_off_visit();
        }
        std::mem::take(&mut self.scanner.losses).iter().for_each(|(path, bytes)| self.report_loss(path, *bytes));
        Ok(may_append)
    }

    /// What it has read and not appended is read again.
    fn break_off_visit(&mut self) {
        if let Some(segment) = self.visit.take().and_then(|visit| self.journal.segments.get_mut(&visit.serial)) {
            segment.due = Some(Instant::now());
        }
    }

    fn report_loss(&self, path: &Path, bytes: u64) {
        let mean_line = self.appended.bytes.checked_div(self.appended.records).unwrap_or(USUAL_LINE);
        let lines = bytes.div_ceil(mean_line.max(1));
        self.shared.meter.count_lost(Figure::Missed, lines);
        let subject = format!("queue {:?}: {} was deleted or truncated", self.setup.queue_name, path.display());
        match bytes {
            0 => warn!("{subject}, and has no copy; any lines that it got after the last look are lost"),
            _ => error!("{subject} with {bytes} bytes unread; about {lines} lines are lost"),
        }
    }

    /// Takes a lane in the queue of `queues` that is at its path, once a replaced one has delivered what it has got.
    fn follow_queue(&mut self, queues: &[Queue]) -> Result<bool, String> {
        let is_served = |outlet: &Outlet| queues.iter().any(|queue| identity_of(queue) == outlet.identity);
        if let Some(outlet) = self.outlet.as_ref().filter(|outlet| identity_of(&outlet.queue) == outlet.identity) {
            self.journal.catch_up(&outlet.queue).map_err(|error| self.journal_failure(&error))?;
        }
        match &self.outlet {
            Some(outlet) if is_served(outlet) && outlet.queue.is_at_path() => return Ok(true),
            Some(outlet) if is_served(outlet) && self.journal.has_undelivered() => return Ok(false),
            _ => {
                self.outlet = None;
                self.break_off_visit();
            }
        }
        let Some(queue) = queues.iter().find(|queue| queue.is_at_path()) else { return Ok(false) };
        let identity = identity_of(queue);
        let moved = if self.journal.is_of(queue) {
            self.journal.catch_up(queue)
        } else {
            self.journal.note(Change::Queue(identity))
        };
        moved.map_err(|error| self.journal_failure(&error))?;
        let proxy = Proxy::new(queue.producer(TAG).map_err(|error| error.to_string())?);
        self.outlet = Some(Outlet { queue: queue.clone(), identity, proxy });
        Ok(true)
    }

    fn assign_inputs(&mut self) {
        let mut is_own = None;
        for segment in self.journal.segments.values_mut().filter(|segment| segment.input.is_none()) {
            let place = &segment.place;
            // A reload may have given a sink a file that is being read.
            let is_free =
                |_: &usize| !is_own.get_or_insert_with(|| self.setup.own_output.test())(&place.path, &place.seen);
            segment.input = self.setup.inputs.iter().position(|input| input.wants(&place.name)).filter(is_free);
        }
    }

    /// Keeps the files open that have changed last, and half of the allowance free if others want it. Returns what is left.
    fn close_idle_files(&mut self) -> usize {
        let limit =
            getrlimit(Resource::RLIMIT_NOFILE).map_or(MOST_OPEN, |(soft, _)| (soft / 8).min(MOST_OPEN as _) as usize);
        let allowance = if self.journal.segments.len() > limit { limit / 2 } else { limit };
        let mut open: Vec<_> = self.journal.segments.values_mut().filter(|segment| segment.file.is_some()).collect();
        open.sort_by_key(|segment| std::cmp::Reverse((segment.is_nameless, segment.due.is_some(), segment.changed_at)));
        let mut kept = 0;
        for segment in open {
            segment.file.take_if(|_| !segment.is_nameless && (kept >= allowance || segment.input.is_none()));
            kept += usize::from(segment.file.is_some());
        }
        limit.saturating_sub(kept)
    }

    /// The segments that are to be visited, in turn. Of the files of one log, the oldest comes first.
    fn due_segments(&self) -> Vec<u64> {
        let now = Instant::now();
        let mut due: Vec<_> = self
            .journal
            .segments
            .iter()
            .filter(|(serial, segment)| {
                segment.is_due(now)
                    && (!self.scanner.missing.contains_key(serial) || self.scanner.is_unsettled(&segment.place.stem))
            })
            .collect();
        due.sort_by_cached_key(|&(_, segment)| (&segment.place.stem, segment.rank()));
        due.dedup_by_key(|(_, segment)| &segment.place.stem);
        // While a log's rotated files are being looked for, its current one waits.
        let is_ready = |segment: &Segment| {
            let stem = &segment.place.stem;
            let waits = self.scanner.resting.contains(stem) || !segment.is_rotated() && self.scanner.is_unsettled(stem);
            segment.is_verified && !waits
        };
        let mut due: Vec<_> =
            due.into_iter().filter(|(_, segment)| is_ready(segment)).map(|(serial, _)| *serial).collect();
        due.sort_unstable();
        let visited = due.partition_point(|&serial| serial <= self.last_serial);
        due.rotate_left(visited);
        due
    }

    /// Visits the segments that are due, in turn. Tells whether it had to break off.
    fn read_until(&mut self, deadline: Instant) -> Result<bool, String> {
        let mut due = Vec::new().into_iter();
        while Instant::now() < deadline && !self.shared.is_stopping() {
            if self.visit.is_some() {
                self.step()?;
                continue;
            }
            if due.len() == 0 {
                due = self.due_segments().into_iter();
            }
            let Some(serial) = due.next() else { return Ok(false) };
            self.begin_visit(serial);
        }
        Ok(true)
    }

    fn begin_visit(&mut self, serial: u64) {
        let (Some(segment), Some(outlet)) = (self.journal.segments.get_mut(&serial), &self.outlet) else { return };
        let Some(input) = segment.input.map(|index| &self.setup.inputs[index]) else { return };
        self.last_serial = serial;
        let had_file = segment.file.is_some();
        let visit = Visit::begin(serial, segment, input, outlet.queue.max_record());
        self.scanner.limit_descriptors(segment, had_file);
        match visit {
            Ok(visit) => self.visit = Some(visit),
            Err(error) => self.put_off(serial, &error),
        }
    }

    fn step(&mut self) -> Result<(), String> {
        let (Some(mut visit), Some(outlet)) = (self.visit.take(), &mut self.outlet) else { return Ok(()) };
        let before = self.appended.records;
        let outcome = visit.step(&mut self.journal, &mut outlet.proxy, &mut self.appended);
        self.shared.meter.count_delivered(self.appended.records - before);
        match outcome {
            Ok(true) => _ = self.journal.segments.entry(visit.serial).and_modify(|segment| segment.trouble = None),
            Ok(false) | Err(Halt::Full) => self.visit = Some(visit),
            Err(Halt::File(error)) => self.put_off(visit.serial, &error),
            Err(Halt::Journal(error)) => return Err(self.journal_failure(&error)),
            Err(Halt::Queue(error)) => return Err(format!("cannot append to its queue: {error}")),
        }
        Ok(())
    }

    fn put_off(&mut self, serial: u64, error: &io::Error) {
        let Some(segment) = self.journal.segments.get_mut(&serial) else { return };
        if is_passing(error) {
            // It keeps its turn among the files of its log, and the next scan looks at it again.
            segment.is_verified = false;
            segment.due = Some(Instant::now());
            return;
        }
        // A packed file that ends early may still be being written.
        let is_growing = error.raw_os_error().is_none() && segment.changed_at.elapsed() < 5 * RETRY_FILE;
        segment.trouble = (!is_growing).then(|| describe(&segment.place.path, error));
        // One that is damaged is left alone until it changes.
        segment.due = (is_growing || error.raw_os_error().is_some()).then(|| Instant::now() + RETRY_FILE);
    }

    fn show_troubles(&mut self) {
        let of_segments = self
            .journal
            .segments
            .values()
            .filter(|segment| segment.input.is_some())
            .filter_map(|segment| segment.trouble.as_ref());
        let mut troubles = self.scanner.troubles.iter().chain(of_segments);
        let complaint = troubles.next().map(|first| match troubles.count() {
            0 => first.clone(),
            others => format!("{first} (and {others} more)"),
        });
        if complaint != self.complaint {
            let queue = &self.setup.queue_name;
            match &complaint {
                Some(cause) => error!("queue {queue:?}: {cause}"),
                None => info!("queue {queue:?}: all of its files can be read again"),
            }
            self.shared.meter.set_state(
                if complaint.is_some() { State::Failing } else { State::Ok },
                complaint.as_deref().unwrap_or(""),
            );
            self.complaint = complaint;
        }
    }
}
