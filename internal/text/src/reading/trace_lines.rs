//! The lines that stack traces are made of, each told by its own shape.

use memchr::memmem;
use shmq_core::Level;

/// The level of a line that begins a trace.
pub fn level(line: &[u8]) -> Option<Level> {
    if is_go_panic(line) || is_rust_panic(line) {
        return Some(Level::Critical);
    }
    (is_python_start(line) || is_thread_report(line) || exception_name(line).is_some()).then_some(Level::Error)
}

pub fn is_indented(line: &[u8]) -> bool {
    matches!(line, [b' ' | b'\t', ..])
}

/// Splits off what may be the name of a class, with its package.
#[inline]
fn split_class_name(line: &[u8]) -> (&[u8], &[u8]) {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"._$".contains(byte);
    line.split_at(line.iter().position(|byte| !is_in_name(byte)).unwrap_or(line.len()))
}

/// The class in `TypeError: boom`, `Error [ERR_X]: boom` or `java.io.IOException`.
pub fn exception_name(line: &[u8]) -> Option<&[u8]> {
    let (name, rest) = split_class_name(line);
    let is_class = [&b"Error"[..], b"Exception", b"Throwable"].iter().any(|ending| name.ends_with(ending));
    (is_class && matches!(rest, [] | [b':', ..] | [b' ', b'[', ..])).then_some(name)
}

/// `com.example.Refused: boom`: an exception's class, if frames follow.
pub fn is_qualified_class(line: &[u8]) -> bool {
    let (name, rest) = split_class_name(line);
    let class = memchr::memrchr2(b'.', b'$', name).and_then(|dot| name.get(dot + 1));
    class.is_some_and(u8::is_ascii_uppercase) && matches!(rest, [] | [b':', ..])
}

/// How Java and Python announce an exception that nobody caught.
pub fn is_thread_report(line: &[u8]) -> bool {
    line.starts_with(b"Exception in thread ") || line.starts_with(b"Exception ignored ")
}

/// Java's and Node's `at function (place)`.
pub fn is_frame(line: &[u8]) -> bool {
    let Some(frame) = line.trim_ascii().strip_prefix(b"at ").filter(|_| is_indented(line)) else { return false };
    let frame = frame.strip_suffix(b" {").unwrap_or(frame);
    let has_position = frame.rsplit(|&byte| byte == b':').take(2).filter(|part| is_number(part)).count() == 2;
    // logback writes the jar after the place.
    has_position || frame.contains(&b'(') && matches!(frame, [.., b')' | b']'])
}

/// Java's and anyhow's causes, and the heading of a Rust backtrace.
pub fn is_cause(line: &[u8]) -> bool {
    line.starts_with(b"Caused by:") || line.eq_ignore_ascii_case(b"stack backtrace:")
}

pub fn is_python_start(line: &[u8]) -> bool {
    line == b"Traceback (most recent call last):" || line == b"  + Exception Group Traceback (most recent call last):"
}

/// A syntax error's report begins with this.
pub fn is_python_frame(line: &[u8]) -> bool {
    line.starts_with(b"  File \"") && memmem::find(line, b"\", line ").is_some()
}

/// The rule below the last exception of a group.
pub fn is_python_group_end(line: &[u8]) -> bool {
    line.trim_ascii_start().starts_with(b"+--")
}

pub fn is_python_chain(line: &[u8]) -> bool {
    line == b"During handling of the above exception, another exception occurred:"
        || line == b"The above exception was the direct cause of the following exception:"
}

/// The `file:line` above the source line that Node shows.
pub fn is_node_location(line: &[u8]) -> bool {
    let is_file = [&b"/"[..], b"file://", b"node:", b"[eval]", b"[stdin]", b"<anonymous"]
        .iter()
        .any(|start| line.starts_with(start));
    is_file && memchr::memrchr(b':', line).is_some_and(|colon| is_number(&line[colon + 1..]))
}

pub fn is_carets(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), carets @ [_, ..] if carets.iter().all(|&byte| byte == b'^'))
}

pub fn is_node_end(line: &[u8]) -> bool {
    line.starts_with(b"Node.js v")
}

pub fn is_go_panic(line: &[u8]) -> bool {
    line.starts_with(b"panic: ") || line.starts_with(b"fatal error: ")
}

pub fn is_goroutine(line: &[u8]) -> bool {
    line.starts_with(b"goroutine ") && line.ends_with(b"]:")
}

/// `main.(*Server).run(0x1, 0x2)`, `panic({0x4a, 0x5b})`, `created by main.main` or `...5 frames elided...`.
pub fn is_go_function(line: &[u8]) -> bool {
    let name = line.split(|&byte| byte == b'(').next().unwrap_or_default();
    let is_name = name.first().is_some_and(u8::is_ascii_lowercase) && name.contains(&b'.') && !name.contains(&b' ');
    is_name || name == b"panic" || line.starts_with(b"created by ") || line.ends_with(b" frames elided...")
}

/// The line below a Go function's name: a tab, then `file:line`.
pub fn is_go_location(line: &[u8]) -> bool {
    line.starts_with(b"\t") && [&b".go:"[..], b".s:"].iter().any(|ending| memmem::find(line, ending).is_some())
}

pub fn is_rust_panic(line: &[u8]) -> bool {
    line.starts_with(b"thread '") && memmem::find(line, b" panicked at ").is_some()
}

pub fn is_rust_end(line: &[u8]) -> bool {
    line.starts_with(b"note: ") && memmem::find(line, b"RUST_BACKTRACE").is_some()
}

fn is_number(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}
