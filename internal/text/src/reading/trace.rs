//! Which line may follow which within one record: the grammar of stack traces, as a state machine.

use memchr::memmem;
use shmq_core::Level;

use super::trace_lines::*;
use super::{json, plain};

/// What the lines so far have been.
#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// One line that begins no trace, with the level that it names.
    Line(Option<Level>),
    /// The first of java.util.logging's two lines.
    JavaPreamble,
    /// A message of the PostgreSQL process with this pid.
    Postgres(Option<u32>),
    /// `Exception in thread ...`, before Java's frames or Python's traceback.
    ThreadReport,
    /// An exception's message, which may have any number of lines of any shape.
    Message,
    /// Java's, Node's or Rust's frames.
    Frames,
    PythonFrames,
    /// The exception that ends a traceback. Another traceback may be chained to it.
    PythonEnd,
    PythonChain,
    /// Node's `file:line`, before the source line and its carets.
    NodeLocation,
    /// After those carets, before the exception.
    NodeCarets,
    /// `panic: message`, before the first goroutine.
    GoPanic,
    GoFrames,
    /// `thread 'main' panicked at place:`, before the message.
    RustPanic,
    /// Nothing can follow.
    Complete,
}

/// Whether a line belongs to the record.
pub enum Verdict {
    /// It does, and so do the undecided lines before it.
    Joins(State),
    /// Only if a later line joins.
    Undecided,
    Breaks,
}

impl State {
    /// The state of a record that begins with `line`.
    pub fn of(line: &[u8]) -> Self {
        match line {
            _ if json::has_braces(line) => Self::Complete,
            _ if is_python_start(line) || is_python_frame(line) => Self::PythonFrames,
            _ if is_thread_report(line) => Self::ThreadReport,
            _ if is_go_panic(line) => Self::GoPanic,
            _ if is_goroutine(line) => Self::GoFrames,
            _ if is_rust_panic(line) => Self::RustPanic,
            _ if is_node_location(line) => Self::NodeLocation,
            _ if exception_name(line).is_some() || is_qualified_class(line) => Self::Message,
            _ if plain::is_java_logging_preamble(line) => Self::JavaPreamble,
            _ => match plain::heading(line) {
                Some(heading) if heading.is_postgres => Self::Postgres(heading.pid),
                heading => Self::Line(heading.and_then(|heading| heading.level)),
            },
        }
    }

    /// Whether more must follow in a trace that has `first` and `last` as its lines. If not, the writer may have said
    /// all that it had to.
    pub fn is_unfinished(self, first: &[u8], last: &[u8]) -> bool {
        match self {
            Self::JavaPreamble | Self::ThreadReport | Self::PythonChain | Self::NodeCarets | Self::RustPanic => true,
            Self::PythonFrames => !is_python_group_end(last),
            // Node and Rust end these traces with a line of their own.
            Self::Message | Self::Frames if is_node_location(first) => true,
            Self::Frames if is_rust_panic(first) => true,
            Self::Message | Self::Frames => is_cause(last),
            Self::GoFrames => is_goroutine(last) || is_go_function(last),
            _ => false,
        }
    }

    /// `first` is the record's first line, and `undecided` counts the lines that wait before `line`.
    pub fn judge(self, first: &[u8], undecided: usize, line: &[u8]) -> Verdict {
        use Verdict::{Breaks, Joins, Undecided};
        let is_next = undecided == 0;
        let only_if = |is_possible| if is_possible { Undecided } else { Breaks };
        match self {
            Self::Line(level) => judge_after_line(first, level, undecided, line),
            Self::JavaPreamble => match plain::heading(line) {
                Some(heading) if line[0].is_ascii_uppercase() => Joins(Self::Line(heading.level)),
                _ => Breaks,
            },
            Self::Postgres(_) if line.starts_with(b"\t") => Joins(self),
            Self::Postgres(pid) => match plain::heading(line) {
                Some(heading) if heading.is_supplement && heading.pid == pid => Joins(self),
                // uvicorn's `ERROR:    message` looks the same, and a traceback may follow it.
                None if pid.is_none() => judge_after_line(first, plain::read(first).level, undecided, line),
                _ => Breaks,
            },

            Self::ThreadReport if is_next && is_python_start(line) => Joins(Self::PythonFrames),
            Self::ThreadReport | Self::Message | Self::Frames if is_frame(line) => {
                // After frames, an undecided line is empty, and these frames are another trace's.
                if self == Self::Frames && !is_next { Breaks } else { Joins(Self::Frames) }
            }
            Self::Message | Self::Frames if is_rust_end(line) || is_node_end(line) => Joins(Self::Complete),
            Self::Message | Self::Frames if is_cause(line) => {
                Joins(if line.ends_with(b":") { Self::Frames } else { Self::Message })
            }
            Self::Message | Self::PythonEnd if is_python_chain(line) => Joins(Self::PythonChain),
            // Java leaves out the frames that a cause shares with its effect, and that may be all.
            Self::Message if line.starts_with(b"\t... ") => Joins(Self::Frames),
            Self::Frames | Self::PythonFrames if is_python_start(line) => Breaks,
            Self::Frames if is_python_frame(line) => Breaks,
            Self::Frames if is_next && (is_indented(line) || line == b"}") => Joins(self),
            Self::Frames => only_if(is_next && line.is_empty()),

            Self::PythonFrames if is_next && is_indented(line) => Joins(self),
            // An exception group has no line of its own at the end.
            Self::PythonFrames if is_python_chain(line) => Joins(Self::PythonChain),
            Self::PythonFrames if is_next && is_python_exception(line) => Joins(Self::PythonEnd),
            Self::PythonFrames => only_if(is_next && line.is_empty()),
            Self::PythonChain if is_python_start(line) || is_python_frame(line) => Joins(Self::PythonFrames),
            Self::PythonChain if is_python_exception(line) => Joins(Self::PythonEnd),
            Self::PythonChain => only_if(is_next && line.is_empty()),

            Self::NodeLocation if undecided == 1 && is_carets(line) => Joins(Self::NodeCarets),
            Self::NodeLocation => only_if(is_next),
            Self::NodeCarets if line.is_empty() => only_if(undecided < 2),
            Self::NodeCarets => Joins(Self::Message),

            Self::GoPanic if line.starts_with(b"\tpanic: ") || line.starts_with(b"[signal ") => Joins(self),
            Self::GoPanic | Self::GoFrames if is_goroutine(line) || is_go_location(line) => Joins(Self::GoFrames),
            Self::GoFrames if is_next && line.starts_with(b"exit status ") => Joins(Self::Complete),
            Self::GoFrames => only_if(line.is_empty() || is_go_function(line)),

            Self::RustPanic if is_rust_end(line) => Joins(Self::Complete),
            Self::RustPanic if is_cause(line) => Joins(Self::Frames),
            Self::RustPanic => Joins(Self::Message),

            Self::ThreadReport | Self::Message | Self::PythonEnd | Self::GoPanic => only_if(!begins_record(line)),
            Self::Complete => Breaks,
        }
    }
}

/// A logger writes a trace below its message. But a trace that follows by chance must not take a mild level from it.
fn judge_after_line(first: &[u8], level: Option<Level>, undecided: usize, line: &[u8]) -> Verdict {
    let is_next = undecided == 0;
    let is_complaint = level.is_some_and(|level| level <= Level::Warning);
    match line {
        _ if first.is_empty() => Verdict::Breaks,
        _ if is_frame(line) => Verdict::Joins(State::Frames),
        _ if undecided == 1 && is_go_location(line) => Verdict::Joins(State::GoFrames),
        _ if is_next && is_complaint && is_python_start(line) => Verdict::Joins(State::PythonFrames),
        _ if is_next && is_goroutine(line) && (is_complaint || memmem::find(first, b"panic").is_some()) => {
            Verdict::Joins(State::GoFrames)
        }
        // Java's exception, or the first function of a stack that zap logs. Frames will tell.
        _ if is_next && level.is_some() && is_qualified_class(line) && exception_name(line).is_some() => {
            Verdict::Joins(State::Message)
        }
        _ if is_next && level.is_some() && (is_qualified_class(line) || is_go_function(line)) => Verdict::Undecided,
        // Spring Boot leaves a line empty before the exception.
        _ if is_next && is_complaint && line.is_empty() => Verdict::Undecided,
        _ if undecided == 1 && is_complaint && is_qualified_class(line) => Verdict::Undecided,
        _ => Verdict::Breaks,
    }
}

/// `KeyboardInterrupt`, or `module.Class: message`.
fn is_python_exception(line: &[u8]) -> bool {
    let name = line.split(|&byte| byte == b':').next().unwrap_or_default();
    let is_name = name.iter().all(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"._<>".contains(byte));
    !name.is_empty() && is_name && (exception_name(line).is_some() || plain::heading(line).is_none())
}

/// Whether `line` is a logger's, or begins a trace.
fn begins_record(line: &[u8]) -> bool {
    State::of(line) != State::Line(None)
}
