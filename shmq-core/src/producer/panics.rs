//! Recording panics.

use std::backtrace::Backtrace;
use std::panic::PanicHookInfo;

use super::draft::Log;
use super::shared::SharedProducer;
use crate::layout::frame::Level;

/// Has every panic append a critical record, and then go to the hook that was in force.
///
/// The record has the thread, the place, the message and a backtrace, unless `RUST_BACKTRACE` is `0`. Its fields are
/// `event=crash`, `file` and `line`. It may use the room that a full queue keeps for quiet producers, and is cut if
/// need be. A panic that is caught later is recorded too.
///
/// ```
/// # use shmq_core::{Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// shmq_core::catch_panics(queue.shared_producer("web")?);
/// assert!(std::thread::spawn(|| panic!("out of cheese")).join().is_err());
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn catch_panics(producer: SharedProducer) {
    let previous = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        record(&producer, panic);
        previous(panic);
    }));
}

fn record(producer: &SharedProducer, panic: &PanicHookInfo<'_>) {
    let payload = panic.payload();
    let message = payload.downcast_ref::<&str>().copied().or(payload.downcast_ref::<String>().map(String::as_str));
    let place = panic.location().map_or(String::new(), |place| format!(" at {place}"));
    let thread = std::thread::current();
    let name = thread.name().unwrap_or("<unnamed>");
    let mut text = format!("thread '{name}' panicked{place}: {}", message.unwrap_or("Box<dyn Any>"));
    if std::env::var_os("RUST_BACKTRACE").is_none_or(|wanted| wanted != "0") {
        text.extend(callers_frames(&Backtrace::force_capture().to_string()).flat_map(|line| ["\n", line]));
    }
    let mut values = vec![("event", "crash".into())];
    values.extend(
        panic.location().into_iter().flat_map(|place| [("file", place.file().into()), ("line", place.line().into())]),
    );
    // One that follows moves to the new file here, which its last words would not.
    producer.is_abandoned();
    let longest = text.len().min(producer.max_record());
    let starts = (0..12).map(|shift| (0..=longest >> shift).rev().find_map(|end| text.get(..end)).unwrap_or_default());
    // A panic has nobody to report to, but the queue counts what it refuses.
    let _ = producer.append_last_words(starts.map(|start| Log::new(Level::Critical, start).with_values(&values)));
}

/// The lines of a backtrace, without the frames of this hook and of the runtime, which std marks at both ends.
fn callers_frames(backtrace: &str) -> impl Iterator<Item = &str> {
    let start = backtrace.lines().position(|line| line.contains("__rust_end_short_backtrace")).map_or(0, |at| at + 1);
    let lines = backtrace.lines().skip(start).skip_while(|line| line.trim_start().starts_with("at "));
    lines.take_while(|line| !line.contains("__rust_begin_short_backtrace"))
}
