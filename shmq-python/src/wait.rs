//! Waiting without the GIL, so that Ctrl-C ends the wait.

use std::time::{Duration, Instant};

use pyo3::prelude::*;
use shmq_core::{AppendError, SharedProducer, WhenFull};

use crate::ending::has_ended;
use crate::record::Record;

/// The core's waits go on after a signal, so Python's handlers get their turn this often.
pub const SLICE: Duration = Duration::from_millis(50);

/// Calls `attempt` with short timeouts until it gives something or `seconds` have passed, which may be infinite.
pub fn in_slices<T: Send>(
    py: Python<'_>,
    seconds: f64,
    mut attempt: impl FnMut(Duration) -> Option<T> + Send,
) -> PyResult<Option<T>> {
    let timeout = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
    let start = Instant::now();
    loop {
        let slice = timeout.saturating_sub(start.elapsed()).min(SLICE);
        let outcome = py.detach(|| attempt(slice));
        if outcome.is_some() || start.elapsed() >= timeout {
            return Ok(outcome);
        }
        py.check_signals()?;
    }
}

/// What a wait for room came to.
pub enum Waited {
    Finished(Result<(), AppendError>),
    /// A signal handler has raised. The record is neither appended nor counted.
    Interrupted(PyErr),
}

/// Appends `records` after waiting up to `seconds` for room, and then does as `at_last` says.
/// The GIL is released only if there is none. Nobody waits at a queue that `collect` has ended.
pub fn append(
    py: Python<'_>,
    producer: &SharedProducer,
    records: &[Record<'_>],
    seconds: f64,
    at_last: WhenFull,
) -> Waited {
    if seconds > 0.0 {
        let attempt = |slice| match producer.append_all(records, WhenFull::KeepAfter(slice)) {
            Err(AppendError::Full | AppendError::NoLane) if !has_ended(producer) => None,
            outcome => Some(outcome),
        };
        if let Some(outcome) = attempt(Duration::ZERO) {
            return Waited::Finished(outcome);
        }
        match in_slices(py, seconds, attempt) {
            Ok(Some(outcome)) => return Waited::Finished(outcome),
            Ok(None) => {}
            Err(raised) => return Waited::Interrupted(raised),
        }
    }
    Waited::Finished(producer.append_all(records, at_last))
}
