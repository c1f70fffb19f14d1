//! The wrapping that a container's runtime puts around each line of its output.

use super::json;
use super::options::Syntax;
use super::pairs::Pairs;

/// The outputs of a container, by their index.
pub(super) const STREAMS: [&str; 2] = ["stdout", "stderr"];
/// RFC 3339 with nanoseconds and a zone has 35 bytes.
const MAX_TIME: usize = 39;

/// Where a text comes from.
#[derive(Clone, Copy)]
pub(super) struct Source {
    /// The offset in its file at which its last line ends, or 0 if that is unknown or still to come.
    pub(super) end: u64,
    pub(super) stream: usize,
    /// The runtime's time of its first line. It is empty if that was not wrapped.
    time: [u8; MAX_TIME],
    time_len: u8,
}

impl Source {
    pub(super) const fn plain(end: u64) -> Self {
        Self { end, stream: 0, time: [0; MAX_TIME], time_len: 0 }
    }

    fn wrapped(end: u64, stream: &[u8], time: &[u8]) -> Option<Self> {
        let stream = STREAMS.iter().position(|name| name.as_bytes() == stream)?;
        let mut source = Self { stream, time_len: time.len() as u8, ..Self::plain(end) };
        source.time.get_mut(..time.len())?.copy_from_slice(time);
        matches!(time, [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', ..]).then_some(source)
    }

    pub(super) fn time(&self) -> &[u8] {
        &self.time[..self.time_len.into()]
    }
}

/// What one line of a runtime's holds.
pub(super) struct Unwrapped<'a> {
    pub(super) source: Source,
    pub(super) text: &'a [u8],
    /// False if the container's line goes on in the next piece of this stream.
    pub(super) ends_line: bool,
}

/// Its buffers serve one line after another.
pub(super) struct Unwrapper {
    is_docker: bool,
    pairs: Pairs,
    scratch: Vec<u8>,
}

impl Unwrapper {
    pub(super) fn of(syntax: Option<Syntax>) -> Option<Self> {
        let is_docker = syntax.filter(|syntax| syntax.is_wrapped())? == Syntax::Docker;
        Some(Self { is_docker, pairs: Pairs::default(), scratch: Vec::new() })
    }

    /// `None` if `line`, which ends at `end` in its file, is not the runtime's.
    pub(super) fn unwrap<'a>(&'a mut self, line: &'a [u8], end: u64) -> Option<Unwrapped<'a>> {
        let mut unwrapped = if self.is_docker { self.docker(line, end) } else { cri(line, end) }?;
        // A container with a terminal ends its lines in CRLF.
        if unwrapped.ends_line {
            unwrapped.text = unwrapped.text.strip_suffix(b"\r").unwrap_or(unwrapped.text);
        }
        Some(unwrapped)
    }

    /// `{"log":"text\n","stream":"stdout","time":"2026-01-02T03:04:05.678Z"}`
    fn docker(&mut self, line: &[u8], end: u64) -> Option<Unwrapped<'_>> {
        json::parse(line, &mut self.scratch, &mut self.pairs).then_some(())?;
        let text_of = |name: &[u8]| Some(self.pairs.fields().find(|&(key, _, is_json)| key == name && !is_json)?.1);
        let (source, log) = (Source::wrapped(end, text_of(b"stream")?, text_of(b"time")?)?, text_of(b"log")?);
        let line = log.strip_suffix(b"\n");
        Some(Unwrapped { source, text: line.unwrap_or(log), ends_line: line.is_some() })
    }
}

/// `2026-01-02T03:04:05.678Z stdout F text`, with `P` for a piece. Further tags may follow after colons.
fn cri(line: &[u8], end: u64) -> Option<Unwrapped<'_>> {
    let mut words = line.splitn(4, |&byte| byte == b' ');
    let (time, stream) = (words.next()?, words.next()?);
    let ends_line = match words.next()? {
        [b'F'] | [b'F', b':', ..] => true,
        [b'P'] | [b'P', b':', ..] => false,
        _ => return None,
    };
    Some(Unwrapped { source: Source::wrapped(end, stream, time)?, text: words.next().unwrap_or_default(), ends_line })
}
