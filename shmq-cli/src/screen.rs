//! Writing for people: messages, colour and units. Untrusted text is escaped on its way through.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
use shmq_text::escape::{self, Escaped};
pub use shmq_text::wording::{Count, number, shown};

pub const PLAIN: Style = Style::new();
pub const HEADING: Style = Style::new().bold();
pub const FAINT: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();

/// Whether stdout is a terminal, and its user has nothing against colour.
pub static HAS_COLOUR: LazyLock<bool> = LazyLock::new(|| {
    io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
});

/// `text`, escaped, and styled if there is colour.
pub fn paint(text: &str, style: Style) -> String {
    let style = if *HAS_COLOUR { style } else { PLAIN };
    format!("{style}{}{style:#}", Escaped(text.as_bytes()))
}

/// Writes to stdout. A closed pipe is an error, which `main` keeps quiet about.
pub fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).context("cannot write to standard output")
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Writes JSON in which nothing acts on a terminal.
pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    let mut safe = Vec::new();
    for line in serde_json::to_string_pretty(value)?.lines() {
        // serde_json has escaped the C0 controls. The other escapes are `\uNNNN`, but for DEL.
        escape::text(line.replace('\x7f', "\\u007f").as_bytes(), &mut safe);
        safe.push(b'\n');
    }
    print(&String::from_utf8_lossy(&safe))
}

static HAS_PROGRESS_NOTE: AtomicBool = AtomicBool::new(false);

/// A line on stderr.
pub fn note(message: impl Display) {
    clear_progress_note();
    let _ = io::stderr().write_all(format!("shmq: {}\n", Escaped(message.to_string().as_bytes())).as_bytes());
}

/// A line on stderr, a terminal, that the next note replaces. What does not fit is cut off.
pub fn progress_note(message: impl Display) {
    HAS_PROGRESS_NOTE.store(true, Relaxed);
    let line = format!("\r\x1b[K\x1b[?7lshmq: {}\x1b[?7h", Escaped(message.to_string().as_bytes()));
    let _ = io::stderr().write_all(line.as_bytes());
}

pub fn clear_progress_note() {
    if HAS_PROGRESS_NOTE.swap(false, Relaxed) {
        let _ = io::stderr().write_all(b"\r\x1b[K");
    }
}

/// `250ms`, `12s`, `5m 3s`, `2h 40m`, `3d 4h`.
pub fn age(seconds: f64) -> String {
    match seconds as u64 {
        0 => format!("{}ms", (seconds * 1000.0) as u64),
        whole @ ..60 => format!("{whole}s"),
        whole @ ..3600 => format!("{}m {}s", whole / 60, whole % 60),
        whole @ ..86_400 => format!("{}h {}m", whole / 3600, whole / 60 % 60),
        whole => format!("{}d {}h", whole / 86_400, whole / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_read_as_people_write_them() {
        assert_eq!([0, 999, 1000, 12_003_004].map(number), ["0", "999", "1,000", "12,003,004"]);
        assert_eq!([0.25, 59.9, 303.0, 9600.0, 273_600.0].map(age), ["250ms", "59s", "5m 3s", "2h 40m", "3d 4h"]);
    }
}
