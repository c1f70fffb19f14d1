//! Deciding on one entry.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use shmq_core::internal::message_via;
use shmq_core::{Cause, Entry, Loss, Origin, Record};

use super::field::has_fields;
use super::options::{FilterOptions, TimeRange};

/// Threads beyond these are not remembered, and all their later reports of drops show.
const MAX_THREADS: usize = 1 << 16;

pub struct Matcher<'a> {
    options: &'a FilterOptions,
    range: TimeRange,
    /// By pid and tid, the time of the thread's earliest record after the range.
    first_after_range: HashMap<(u32, u32), u64>,
    /// Where a deferred message is rendered.
    scratch: Vec<u8>,
}

impl FilterOptions {
    /// Fails, as wrong usage, if `--since` is after `--until`.
    pub fn matcher(&self) -> Result<Matcher<'_>> {
        Ok(Matcher { options: self, range: self.time_range()?, first_after_range: HashMap::new(), scratch: Vec::new() })
    }
}

impl Matcher<'_> {
    pub fn range(&self) -> TimeRange {
        self.range
    }

    /// Whether to show `entry`. A report of loss shows unless it is known to concern unwanted records only.
    /// Since a loss is reported after the fact, entries after the range should be offered too.
    #[inline]
    pub fn wants(&mut self, entry: &Entry<'_>) -> bool {
        match entry {
            Entry::Record(record) => self.wants_record(record),
            Entry::Loss(loss) => self.wants_loss(loss),
        }
    }

    #[inline]
    fn wants_record(&mut self, record: &Record<'_>) -> bool {
        if self.range.ends_before(record.unix_nanos()) {
            self.remember_after_range(record);
            return false;
        }
        let options = self.options;
        // The message comes last, since it may have to be rendered.
        !self.range.begins_after(record.unix_nanos())
            && record.level() <= options.level
            && self.wants_origin(record.origin())
            && has_fields(record, &options.field)
            && options.grep.as_ref().is_none_or(|pattern| pattern.is_match(message_via(record, &mut self.scratch)))
    }

    #[inline]
    fn wants_origin(&self, origin: &Origin) -> bool {
        let FilterOptions { pid, tag, .. } = self.options;
        (pid.is_empty() || pid.contains(&origin.pid()))
            && (tag.is_empty() || tag.iter().any(|tag| tag.as_bytes() == origin.tag()))
    }

    fn remember_after_range(&mut self, record: &Record<'_>) {
        if self.first_after_range.len() < MAX_THREADS {
            let thread = (record.origin().pid(), record.origin().tid());
            let first = self.first_after_range.entry(thread).or_insert(u64::MAX);
            *first = record.unix_nanos().min(*first);
        }
    }

    fn wants_loss(&self, loss: &Loss<'_>) -> bool {
        if self.range.begins_after(loss.unix_nanos()) {
            return false;
        }
        // Only a lane's own drops are known to be one producer's.
        let origin = loss.origin();
        if loss.cause() != Cause::Dropped || origin.pid() == 0 {
            return true;
        }
        // A thread reports its drops ahead of its next record, so these all came after its previous one.
        let first_after_range = self.first_after_range.get(&(origin.pid(), origin.tid()));
        self.wants_origin(origin) && first_after_range.is_none_or(|&first| loss.unix_nanos() <= first)
    }
}
