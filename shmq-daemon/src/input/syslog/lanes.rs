//! An input's two lanes, which keep a flooding sender from silencing the others.
//!
//! Records go into the first lane until it has its share of the queue. The queue keeps a little room
//! for a process's quiet lanes, so the second still takes some, and each sender has an allowance there.
//! The consumer merges the two by stamp, like any others.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use super::datagrams::Source;
use shmq_core::internal::Proxy;
use shmq_core::{AppendError, Error, Queue, WhenFull};

use super::record::SyslogRecord;

/// The lanes' own tag, under which their drops are reported.
const TAG: &str = "shmqd-input";
/// An append that finds no room fails at once, and is not counted as a drop.
const NO_WAIT: WhenFull = WhenFull::KeepAfter(Duration::ZERO);
/// A sender's allowance is the queue's size over this. The second lane holds about ten of them.
const ALLOWANCES_IN_QUEUE: u64 = 512;
/// Senders are hashed to this many accounts, so that any number of them takes bounded memory.
const ACCOUNTS: usize = 4096;
/// About what an origin and a record's head add to a datagram.
const OVERHEAD: u64 = 128;

pub(super) struct Lanes {
    first: Proxy,
    second: Proxy,
    allowance: u64,
    /// The bytes that each account has put into the second lane in this period.
    spent: Vec<u64>,
    /// The period ends when the consumer has passed its first record, which ends here.
    period_ends_at: Option<u64>,
    hasher: RandomState,
}

impl Lanes {
    pub(super) fn of(queue: &Queue) -> Result<Self, Error> {
        Ok(Self {
            first: Proxy::new(queue.producer(TAG)?),
            second: Proxy::new(queue.producer(TAG)?),
            allowance: queue.size() / ALLOWANCES_IN_QUEUE,
            spent: vec![0; ACCOUNTS],
            period_ends_at: None,
            hasher: RandomState::new(),
        })
    }

    pub(super) fn count_drops(&mut self, records: u64) {
        self.first.count_drops(records);
    }

    /// Appends `records`, each sender's run in one step, and counts those for which there is no room.
    pub(super) fn append(&mut self, records: &[SyslogRecord<'_>]) {
        let mut dropped = 0;
        for run in records.chunk_by(|one, next| one.sender == next.sender) {
            if self.first.append_all(run[0].sender, run, NO_WAIT).is_err() {
                for &record in run {
                    if self.append_alone(record).is_err() {
                        dropped += 1;
                    }
                }
            }
        }
        self.count_drops(dropped);
    }

    #[cold]
    fn append_alone(&mut self, mut record: SyslogRecord<'_>) -> Result<(), AppendError> {
        let mut outcome = self.first.append_all(record.sender, [&record], NO_WAIT);
        // Many short fields take more room than their text did.
        if matches!(outcome, Err(AppendError::TooLarge { .. })) && record.drop_parsed() {
            outcome = self.first.append_all(record.sender, [&record], NO_WAIT);
        }
        if let Err(AppendError::TooLarge { limit }) = outcome {
            record = record.cut_to(limit);
            outcome = self.first.append_all(record.sender, [&record], NO_WAIT);
        }
        if outcome == Err(AppendError::Full) { self.append_within_allowance(&record) } else { outcome }
    }

    fn append_within_allowance(&mut self, record: &SyslogRecord<'_>) -> Result<(), AppendError> {
        if self.period_ends_at.is_some_and(|end| self.second.is_acknowledged(end)) {
            self.period_ends_at = None;
            self.spent.fill(0);
        }
        // One process may change its tag, and one program may be many short-lived processes.
        let tag = record.sender.tag;
        let accounts = match record.datagram.source {
            Source::Process { pid, uid } if pid != 0 => [self.account(pid), self.account((uid, tag))],
            Source::Peer(peer) => [self.account(peer), self.account((peer.ip(), tag))],
            _ => [self.account((record.sender.uid, tag)); 2],
        };
        if accounts.iter().any(|&account| self.spent[account] >= self.allowance) {
            return Err(AppendError::Full);
        }
        self.second.append_all(record.sender, [record], NO_WAIT)?;
        self.period_ends_at.get_or_insert(self.second.position());
        let cost = record.datagram.bytes.len() as u64 + OVERHEAD;
        self.spent[accounts[0]] += cost;
        if accounts[1] != accounts[0] {
            self.spent[accounts[1]] += cost;
        }
        Ok(())
    }

    fn account(&self, key: impl Hash) -> usize {
        self.hasher.hash_one(key) as usize % ACCOUNTS
    }
}
