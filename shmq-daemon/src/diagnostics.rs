//! The daemon's own messages, on stderr.

use std::fmt;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use shmq_core::Level;
use shmq_text::escape::Escaped;
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::secrets;
use crate::sink::is_writable_by;

/// A stderr that nobody reads holds the daemon up this long, and then the message is dropped.
const WRITE_TIMEOUT: Duration = Duration::from_millis(250);

static LEAST_SEVERE: AtomicU8 = AtomicU8::new(Level::Info as u8);

/// Sets the least severe level that is shown. Errors always are.
pub fn set_level(level: Level) {
    LEAST_SEVERE.store(level.max(Level::Error) as u8, Relaxed);
}

pub fn start() {
    let format = OneLine { is_journal: is_journal() };
    let builder = tracing_subscriber::fmt().with_max_level(tracing::Level::INFO).log_internal_errors(false);
    // It fails only if there is a subscriber already.
    let _ = builder.event_format(format).with_writer(|| Stderr).try_init();
}

/// Whether systemd has connected stderr to the journal, which reads a level from `<N>`.
fn is_journal() -> bool {
    let stream = std::fs::metadata("/proc/self/fd/2").map(|found| format!("{}:{}", found.dev(), found.ino()));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

struct OneLine {
    is_journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for OneLine {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let (level, label) = match *event.metadata().level() {
            tracing::Level::ERROR => (Level::Error, "error: "),
            tracing::Level::WARN => (Level::Warning, "warning: "),
            _ => (Level::Info, ""),
        };
        if level as u8 > LEAST_SEVERE.load(Relaxed) {
            return Ok(());
        }
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let message = secrets::mask(&message);
        let message = Escaped(message.as_bytes());
        if self.is_journal {
            writeln!(out, "<{}>{message}", level as u8)
        } else {
            writeln!(out, "shmqd: {label}{message}")
        }
    }
}

struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !is_writable_by(io::stderr().as_fd(), Instant::now() + WRITE_TIMEOUT) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        io::stderr().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
