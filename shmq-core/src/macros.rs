//! The logging macros.

/// Appends a record with the text that [`format!`] would give, and leaves the formatting to the reader.
///
/// It takes a [`Producer`](crate::Producer) or a [`SharedProducer`](crate::SharedProducer), a
/// [`Level`](crate::Level), and then what `format!` takes. It gives `Result<(), AppendError>`, and
/// never waits for room. Each argument is evaluated once, or not at all below the queue's level.
///
/// Without the producer it uses the [default one](crate::set_default_producer), and gives `()`. A record
/// beyond the queue's limit is then cut, and a field `truncated_from` gives its size.
///
/// Fields come ahead of the format, and end with a `;`. A key is a name or a string. A value is a string, a number, a
/// `bool` or a [`Value`](crate::Value), which keep their types, or `%value` for its `Display` or `?value` for its `Debug`.
///
/// A producer that was made [`with_locations`](crate::SharedProducer::with_locations) adds `file`, `line` and `function`.
///
/// Integers, floats, `bool`, `char` and strings are copied as they are, also from behind references,
/// `Box`, `Rc` and `Arc`. Such a call is as wait-free as an append. The caller formats the whole message
/// instead, which allocates beyond 512 bytes, if it has:
///
/// - an argument of any other type;
/// - a width or a precision from an argument, `{:e}`, `{:p}`, `{:x?}`, or `{:?}` of a string or a `char`;
/// - a format that is no literal;
/// - text that might pass the queue's record limit, or grow by over 4 KiB. An `f64` counts as 330 bytes.
///
/// Where a `Display` returns an error, the message ends with `<formatting failed>`.
///
/// ```
/// use shmq_core::{Level, Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// let mut producer = queue.producer("web")?;
/// let path = "/index";
/// shmq_core::log!(producer, Level::Notice, "request {} took {:.3} ms for {path}", 7, 1.5)?;
/// shmq_core::warn!(producer, status = 503, "http.path" = path; "gave up after {} tries", 3)?;
///
/// let mut consumer = queue.consumer()?;
/// let batch = consumer.take(Default::default())?;
/// assert_eq!(batch.records().next().unwrap().message(), b"request 7 took 1.500 ms for /index");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[macro_export]
macro_rules! log {
    ($($call:tt)+) => { $crate::internal::expand_log!($crate, _, $($call)+) };
}

/// [`log!`](crate::log!) at [`Level::Error`](crate::Level::Error).
#[macro_export]
macro_rules! error {
    ($($call:tt)+) => { $crate::internal::expand_log!($crate, $crate::Level::Error, $($call)+) };
}

/// [`log!`](crate::log!) at [`Level::Warning`](crate::Level::Warning).
#[macro_export]
macro_rules! warn {
    ($($call:tt)+) => { $crate::internal::expand_log!($crate, $crate::Level::Warning, $($call)+) };
}

/// [`log!`](crate::log!) at [`Level::Info`](crate::Level::Info).
#[macro_export]
macro_rules! info {
    ($($call:tt)+) => { $crate::internal::expand_log!($crate, $crate::Level::Info, $($call)+) };
}

/// [`log!`](crate::log!) at [`Level::Debug`](crate::Level::Debug).
#[macro_export]
macro_rules! debug {
    ($($call:tt)+) => { $crate::internal::expand_log!($crate, $crate::Level::Debug, $($call)+) };
}
