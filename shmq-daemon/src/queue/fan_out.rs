//! One batch after another, through all of a queue's sinks.
//!
//! Whenever a crash or a retry could repeat entries to a sink, the batch is pinned with a checkpoint
//! of how far each sink has got. A restart and a reload both go on from that.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use shmq_core::{Batch, Consumer, Error, Limit, Queue};
use shmq_figures::traffic::Counter;

use super::checkpoint::{self, Fingerprint, Progress};
use super::feed::Feed;
use super::health::Leg;
use super::history::HistoryFeed;
use super::view::View;
use crate::exits::Watch;
use crate::sink::{Failure, Position, is_interrupted};
use crate::transform::{Versions, append_time_of};

/// How often a queue without sinks looks whether its history can be kept again.
const HISTORY_RETRY: Duration = Duration::from_secs(1);

/// What became of one batch. Where sinks differ, the one that comes last here counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// There was none.
    Idle,
    /// It is acknowledged.
    Delivered,
    /// A sink is failing, and can be tried again after this long.
    Failing(Duration),
    /// A sink has not got through it yet.
    Busy,
    /// A sink will never take anything again.
    Closed,
}

impl Step {
    /// The outcome for two sinks together. If both are failing, the sooner retry counts.
    fn combine(self, other: Self) -> Self {
        match (self, other) {
            (Self::Failing(one), Self::Failing(other)) => Self::Failing(one.min(other)),
            _ => self.max(other),
        }
    }
}

/// What became of one call of one sink.
enum Attempt {
    /// It has settled entries, or has found where to write them.
    Advanced,
    Busy,
    Failed,
    /// It will never take anything again.
    Closed,
}

pub struct FanOut {
    history: Option<HistoryFeed>,
    feeds: Vec<Feed>,
    view: View,
    /// How far sinks that have left the configuration got with the pinned batch. They may come back.
    absent: Vec<Progress>,
    /// Of the batch that all this progress is about.
    fingerprint: Fingerprint,
    /// Whether the feeds have got further than the queue's checkpoint says.
    has_unsaved_progress: bool,
    counter: Counter,
    /// It grows while entries are settled or acknowledged.
    moved: Arc<AtomicU64>,
    observer: Option<Observer>,
    /// Of the queue's producers, if their ends are reported.
    exits: Weak<Watch>,
}

/// It is told before each batch of the time of its first entry, and after it of nothing.
type Observer = Box<dyn Fn(Option<u64>) + Send>;

impl FanOut {
    pub fn new(feeds: Vec<Feed>) -> Self {
        Self {
            history: None,
            feeds,
            view: View::default(),
            absent: Vec::new(),
            fingerprint: Fingerprint::default(),
            has_unsaved_progress: false,
            counter: Counter::default(),
            moved: Arc::default(),
            observer: None,
            exits: Weak::new(),
        }
    }

    /// Goes on from the checkpoint of `consumer`, and counts in `moved`.
    pub(super) fn resume(&mut self, consumer: &Consumer, moved: &Arc<AtomicU64>) {
        let (fingerprint, saved) = checkpoint::decode(consumer.checkpoint()).unwrap_or_default();
        if self.feeds.iter().any(|feed| feed.needs_ids) {
            self.view.keep_ids(consumer);
        }
        self.fingerprint = fingerprint;
        self.moved = Arc::clone(moved);
        for progress in saved {
            match self.feeds.iter_mut().find(|feed| feed.progress.sink == progress.sink) {
                Some(feed) => feed.resume(progress),
                None => self.absent.push(progress),
            }
        }
    }

    /// Has the sinks get the entries as the queue's transforms leave them.
    pub fn with_transforms(self, versions: &Arc<Versions>) -> Self {
        Self { view: View::through(versions), ..self }
    }

    pub fn with_observer(self, observer: impl Fn(Option<u64>) + Send + 'static) -> Self {
        Self { observer: Some(Box::new(observer)), ..self }
    }

    pub fn with_exits(self, watch: Option<&Arc<Watch>>) -> Self {
        Self { exits: watch.map(Arc::downgrade).unwrap_or_default(), ..self }
    }

    /// For a file whose producers have all lost their leases. False while a report of their ends may still come.
    pub(super) fn finish_exit_reports(&self) -> bool {
        self.exits.upgrade().is_none_or(|watch| watch.try_finish())
    }

    /// Has it keep the figures by tag and by level of `queue`, the one that it drains.
    pub fn with_counter(self, queue: &Queue) -> Self {
        Self { counter: Counter::of(queue), ..self }
    }

    /// Has `history` take each batch before the sinks do.
    pub fn with_history(self, history: Option<HistoryFeed>) -> Self {
        Self { history, ..self }
    }

    /// Takes one batch and gets it as far as it will go.
    pub(super) fn step(&mut self, consumer: &mut Consumer, limit: Limit) -> Result<Step, Error> {
        let mut batch = consumer.take(limit)?;
        self.view.forget_batch();
        self.drop_stale_progress(&batch);
        self.exits.upgrade().into_iter().for_each(|watch| watch.notice_arrivals());
        if let (Some(observer), Some(first)) = (&self.observer, batch.iter().next()) {
            observer(Some(append_time_of(&first)));
        }
        let mut step = if batch.is_empty() { Step::Idle } else { Step::Delivered };
        if !self.add_to_history(&mut batch)? {
            return Ok(Step::Failing(HISTORY_RETRY));
        }
        for index in 0..self.feeds.len() {
            if let Some(hold_up) = self.feed(index, &mut batch)? {
                step = step.combine(hold_up);
            }
        }
        self.acknowledge(batch)?;
        if let Some(observer) = &self.observer {
            observer(None);
        }
        Ok(step)
    }

    /// Does what is due with the passing of time, and tells when to call again.
    pub fn tend(&mut self) -> Option<Duration> {
        let for_sinks = self.feeds.iter_mut().map(Feed::tend);
        for_sinks.chain([self.history.as_ref().and_then(HistoryFeed::tend)]).flatten().min()
    }

    pub fn close(&mut self) {
        for feed in &mut self.feeds {
            feed.sink.close();
        }
    }

    /// Has failing sinks tried again now, and often.
    pub(super) fn hurry(&mut self) {
        for feed in &mut self.feeds {
            feed.health.hurry();
        }
    }

    /// Drops whatever progress is not about `batch`.
    fn drop_stale_progress(&mut self, batch: &Batch<'_>) {
        let fingerprint = Fingerprint::of(batch, 0);
        if batch.is_replay() && fingerprint == self.fingerprint {
            return;
        }
        self.fingerprint = fingerprint;
        self.absent.clear();
        for feed in &mut self.feeds {
            feed.progress.settled = 0;
            if !batch.is_replay() {
                feed.forget_position();
            } else if let Some(sink) = feed.sink.exactly_once() {
                sink.batch_changed();
            }
        }
    }

    /// False if the batch must wait, because neither a history nor a sink would get it.
    fn add_to_history(&mut self, batch: &mut Batch<'_>) -> Result<bool, Error> {
        if self.history.is_none() || batch.is_empty() {
            return Ok(true);
        }
        self.pin(batch)?;
        if let Some(history) = &self.history
            && !history.add(batch)
        {
            if self.feeds.is_empty() {
                return Ok(false);
            }
            history.miss(batch);
        }
        Ok(true)
    }

    /// Sends one sink what it lacks of the batch. Returns what held it up, if anything did.
    fn feed(&mut self, index: usize, batch: &mut Batch<'_>) -> Result<Option<Step>, Error> {
        self.feeds[index].report_gap();
        while self.feeds[index].has_unsent(batch) {
            let attempt = match self.feeds[index].health.is_backing_off() {
                true => Attempt::Failed,
                false if is_interrupted() => return Ok(Some(Step::Busy)),
                false => self.attempt(index, batch)?,
            };
            let feed = &mut self.feeds[index];
            match attempt {
                Attempt::Advanced => {}
                _ if feed.health.is_lossy => feed.miss_rest(batch),
                // It settled its last entry before it failed, so the batch need not wait.
                _ if !feed.has_unsent(batch) => {}
                Attempt::Failed => return Ok(feed.health.time_to_retry().map(Step::Failing)),
                Attempt::Busy => return Ok(Some(Step::Busy)),
                Attempt::Closed => return Ok(Some(Step::Closed)),
            }
        }
        let feed = &mut self.feeds[index];
        if feed.progress.position.is_some() {
            feed.forget_position();
        }
        feed.health.rests();
        Ok(None)
    }

    /// One call of one sink, between the commits that make it safe.
    fn attempt(&mut self, index: usize, batch: &mut Batch<'_>) -> Result<Attempt, Error> {
        let position = self.feeds[index].begin();
        let has_position = matches!(position, Ok(Some(_)));
        let (settled, outcome) = match position {
            Ok(position) => self.send_at(position, index, batch)?,
            Err(failure) => (0, Err(failure)),
        };
        self.moved.fetch_add(settled as u64, Relaxed);
        let is_busy = self.feeds[index].is_busy();
        let health = &mut self.feeds[index].health;
        let failure = match outcome {
            Ok(()) if settled > 0 => {
                health.works();
                return Ok(Attempt::Advanced);
            }
            // The call found where an interrupted write ended, or that the file must be rotated first.
            Ok(()) if has_position && !is_busy => return Ok(Attempt::Advanced),
            // A sink that the queue does not wait for is left alone for a while, as finding it busy takes time.
            Ok(()) if !health.is_lossy || health.leg == Leg::QueueToBuffer => {
                health.blocked();
                return Ok(Attempt::Busy);
            }
            Ok(()) => Failure::new("it is blocked"),
            Err(failure) => failure,
        };
        health.failed(&failure, settled > 0);
        Ok(if health.ends_daemon(&failure) { Attempt::Closed } else { Attempt::Failed })
    }

    /// Commits where the sink is going to write, has it send, and commits how far it got.
    fn send_at(
        &mut self,
        position: Option<Position>,
        index: usize,
        batch: &mut Batch<'_>,
    ) -> Result<(usize, Result<(), Failure>), Error> {
        let Feed { progress, needs_ids, .. } = &mut self.feeds[index];
        // A write that was interrupted goes on under the transforms that it began with.
        if progress.position.is_none() || position.is_none() {
            progress.version = self.view.current_version();
        }
        progress.position = position;
        if position.is_some() || *needs_ids || self.has_unsaved_progress {
            self.pin(batch)?;
        }
        let (settled, outcome) = self.feeds[index].send(batch, &mut self.view);
        self.has_unsaved_progress |= settled > 0;
        if position.is_some() {
            self.pin(batch)?;
        }
        self.feeds[index].end();
        Ok((settled, outcome))
    }

    fn checkpoint(&mut self) -> Vec<u8> {
        self.has_unsaved_progress = false;
        checkpoint::encode(
            self.fingerprint,
            self.feeds.iter().map(|feed| feed.progress).chain(self.absent.iter().copied()),
        )
    }

    fn pin(&mut self, batch: &mut Batch<'_>) -> Result<(), Error> {
        batch.set_checkpoint(&self.checkpoint())?;
        batch.pin();
        Ok(())
    }

    /// Acknowledges the entries that every sink has, and leaves the others pinned.
    fn acknowledge(&mut self, mut batch: Batch<'_>) -> Result<(), Error> {
        let done = self.feeds.iter().map(|feed| feed.progress.settled).min().unwrap_or(batch.len());
        let has_rest = done < batch.len();
        if has_rest {
            self.pin(&mut batch)?;
            self.fingerprint = Fingerprint::of(&batch, done);
        } else if let Some(history) = &self.history {
            history.batch_is_done();
        }
        for feed in &mut self.feeds {
            feed.progress.settled -= done;
        }
        self.absent.retain(|progress| has_rest && progress.settled >= done);
        for progress in &mut self.absent {
            progress.settled -= done;
        }
        self.has_unsaved_progress = false;
        if has_rest {
            batch.set_checkpoint(&self.checkpoint())?;
        } else if !batch.checkpoint().is_empty() {
            batch.set_checkpoint(&[])?;
        }
        self.counter.ack_prefix(batch, done);
        self.moved.fetch_add(done as u64, Relaxed);
        Ok(())
    }
}
