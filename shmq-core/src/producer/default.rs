//! The process's default producer, which the logging macros use when they are given none.

use std::io::Write;
use std::sync::OnceLock;

use super::draft::{Draft, Log, Measure};
use super::formatted::{Fields, LogTarget};
use super::shared::SharedProducer;
use crate::deferred::Dialect;
use crate::error::{AppendError, Error, ErrorKind};
use crate::layout::frame::Level;

static DEFAULT: OnceLock<SharedProducer> = OnceLock::new();

/// Makes `producer` the one that [`log!`](crate::log!) and the like use when they are given none. It can be set once,
/// and serves until the process ends, in forked children too. Until then such calls write to stderr.
///
/// ```
/// # use shmq_core::{Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// shmq_core::set_default_producer(queue.shared_producer("web")?)?;
/// shmq_core::info!("listening on port {}", 8080);
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn set_default_producer(producer: SharedProducer) -> Result<(), Error> {
    let refusal = |_| Error::new(ErrorKind::Busy, "the process has a default producer already; set it once");
    DEFAULT.set(producer).map_err(refusal)
}

/// The producer given to [`set_default_producer`], to flush it or to count its drops.
#[inline(always)]
pub fn default_producer() -> Option<&'static SharedProducer> {
    DEFAULT.get()
}

/// A call with this target has nobody to report to, so it cuts a record that is too large.
#[derive(Clone, Copy)]
pub struct DefaultTarget(pub Option<&'static SharedProducer>);

impl LogTarget for DefaultTarget {
    const CUTS_TEXT: bool = true;

    #[inline(always)]
    fn admits(&mut self, level: Level) -> bool {
        self.0.is_none_or(|producer| producer.enabled(level))
    }

    #[inline(always)]
    fn has_locations(&self) -> bool {
        self.0.is_some_and(|producer| producer.has_locations)
    }

    /// Without a producer nothing is short enough to be deferred, so the next three are not called.
    #[inline(always)]
    fn limit(&self) -> usize {
        self.0.map_or(0, SharedProducer::max_record)
    }

    #[inline(always)]
    fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool {
        self.0.is_some_and(
            #[inline(always)]
            |mut producer| producer.try_append(draft, len),
        )
    }

    fn append_any(self, draft: impl Draft) -> Result<(), AppendError> {
        self.0.ok_or(AppendError::TooLarge { limit: 0 })?.append_any(draft)
    }

    fn append_whole(self, level: Level, dialect: Dialect, message: &[u8]) -> Result<(), AppendError> {
        self.0.ok_or(AppendError::TooLarge { limit: 0 })?.append_whole(level, dialect, message)
    }

    fn append_text(self, level: Level, text: &[u8], fields: Fields<'_>) -> Result<(), AppendError> {
        let Some(producer) = self.0 else {
            write_to_stderr(level, text, fields);
            return Ok(());
        };
        match producer.append_text(level, text, fields) {
            Err(AppendError::TooLarge { limit }) => append_cut(producer, level, text, fields, limit),
            outcome => outcome,
        }
    }
}

/// Keeps the fields that fit in half of `limit`, and as much of the message as then fits.
#[cold]
fn append_cut(
    producer: &SharedProducer,
    level: Level,
    text: &[u8],
    fields: Fields<'_>,
    limit: usize,
) -> Result<(), AppendError> {
    let size_of = |fields: Fields<'_>| Measure::of(&Log::new(level, "").with_values(fields)).payload;
    let mut kept = vec![("truncated_from", (text.len() + size_of(fields)).into())];
    for &field in fields {
        kept.insert(kept.len() - 1, field);
        if size_of(&kept) > limit / 2 {
            kept.remove(kept.len() - 2);
        }
    }
    let start = &text[..text.len().min(limit - size_of(&kept))];
    producer.append_text(level, start.utf8_chunks().next().map_or("", |whole| whole.valid()).as_bytes(), &kept)
}

#[cold]
fn write_to_stderr(level: Level, text: &[u8], fields: Fields<'_>) {
    let mut line = [level.name().as_bytes(), b": ", text].concat();
    for (key, value) in fields {
        value.with_bytes(|value| line.extend([b" ", key.as_bytes(), b"=", value].concat()));
    }
    line.push(b'\n');
    let _ = std::io::stderr().write_all(&line);
}
