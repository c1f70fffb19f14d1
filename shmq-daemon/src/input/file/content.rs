//! A file's text, packed or not, and the print by which it is recognised.

use std::fs::{File, Metadata};
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use flate2::bufread::MultiGzDecoder;
use nix::unistd::{Whence, lseek64};
use serde::{Deserialize, Serialize};

use crate::digest::digest;

/// The most bytes that one digest of a print is of.
const SAMPLE: u64 = 256;

pub(super) fn nanos(time: io::Result<SystemTime>) -> u64 {
    time.ok()
        .and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok())
        .map_or(0, |since| since.as_nanos() as u64)
}

/// A file's device and inode.
pub(super) type Key = (u64, u64);

/// A file as `stat` shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub(super) device: u64,
    pub(super) inode: u64,
    /// In nanoseconds since 1970, or 0 if the system does not tell.
    pub(super) born: u64,
    pub(super) len: u64,
    pub(super) modified: u64,
    pub(super) owner: u32,
}

impl Sighting {
    pub(super) fn of(file: &Metadata) -> Self {
        let (born, modified) = (nanos(file.created()), nanos(file.modified()));
        Self { device: file.dev(), inode: file.ino(), born, len: file.len(), modified, owner: file.uid() }
    }

    /// `None` if there is no regular file at `path`.
    pub(super) fn at(path: &Path) -> io::Result<Option<Self>> {
        match path.metadata() {
            Ok(file) => Ok(file.is_file().then(|| Self::of(&file))),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn key(&self) -> Key {
        (self.device, self.inode)
    }

    /// A device may have another number after a reboot, so that is left to the caller.
    pub(super) fn is_same_file(&self, other: &Self) -> bool {
        self.inode == other.inode && (self.born == other.born || self.born == 0 || other.born == 0)
    }
}

/// Opens the file that was `seen` at `path`, and fails with `NotFound` if another has taken its place.
pub(super) fn open(path: &Path, seen: &Sighting) -> io::Result<Arc<File>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    let found = file.metadata()?;
    if found.is_file() && Sighting::of(&found).is_same_file(seen) {
        Ok(file.into())
    } else {
        Err(ErrorKind::NotFound.into())
    }
}

/// A file's bytes from an offset on. Several of these may share one descriptor, so they leave its own offset alone.
struct Bytes {
    file: Arc<File>,
    offset: u64,
}

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&len| self.offset += len as u64)
    }
}

/// A reader with a position. In a packed file, going back means beginning anew.
pub(super) struct Content {
    file: Arc<File>,
    unpacker: Option<MultiGzDecoder<BufReader<Bytes>>>,
    position: u64,
}

impl Content {
    pub(super) fn of(file: &Arc<File>, is_packed: bool) -> Self {
        let unpacker =
            is_packed.then(|| MultiGzDecoder::new(BufReader::new(Bytes { file: Arc::clone(file), offset: 0 })));
        Self { file: Arc::clone(file), unpacker, position: 0 }
    }

    pub(super) fn is_packed(&self) -> bool {
        self.unpacker.is_some()
    }

    /// How many of the first `len` bytes are a hole, as a writer leaves it who has not noticed a truncation.
    pub(super) fn leading_hole(&self, len: u64) -> u64 {
        match (!self.is_packed()).then(|| lseek64(&*self.file, 0, Whence::SeekData)) {
            Some(Ok(data)) => len.min(data.cast_unsigned()),
            _ => 0,
        }
    }

    pub(super) fn go_to(&mut self, position: u64) -> io::Result<()> {
        if self.is_packed() && position < self.position {
            *self = Self::of(&self.file, true);
        }
        if let Some(unpacker) = &mut self.unpacker {
            io::copy(&mut unpacker.take(position - self.position), &mut io::sink())?;
        }
        self.position = position;
        Ok(())
    }

    /// The `len` bytes from `start` on, or as many as there are.
    pub(super) fn sample(&mut self, start: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len as usize);
        self.go_to(start)?;
        self.take(len).read_to_end(&mut bytes).map(|_| bytes)
    }

    /// The bytes that end at `end`, or fewer if the text is shorter.
    pub(super) fn before(&mut self, end: u64) -> io::Result<Vec<u8>> {
        self.sample(end.saturating_sub(SAMPLE), end.min(SAMPLE))
    }
}

impl Read for Content {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = match &mut self.unpacker {
            Some(unpacker) => unpacker.read(buffer)?,
            None => self.file.read_at(buffer, self.position)?,
        };
        self.position += len as u64;
        Ok(len)
    }
}

/// Digests of a text's first line, and of the bytes before the offset `end`. The default fits any text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Print {
    head_len: u64,
    head: u64,
    pub(super) end: u64,
    tail: u64,
}

/// How a text compares with a print.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fit {
    Whole,
    /// It begins alike, and ends too early to tell more.
    Shorter,
    Not,
}

impl Print {
    /// Fails with `NotFound` if the text has become shorter than `end`.
    pub(super) fn take(content: &mut Content, end: u64) -> io::Result<Self> {
        let start = content.sample(0, end.min(SAMPLE))?;
        let head = start.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        let tail = content.before(end)?;
        let print = Self { head_len: head.len() as u64, head: digest(head), end, tail: digest(&tail) };
        if tail.len() as u64 == end.min(SAMPLE) && print.fit(content)? == Fit::Whole {
            Ok(print)
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    /// False if a text with this `start` is known to be another.
    pub(super) fn may_begin_with(&self, start: &[u8]) -> bool {
        self.end == 0 || start.get(..self.head_len as usize).is_none_or(|head| digest(head) == self.head)
    }

    pub(super) fn fit(&self, content: &mut Content) -> io::Result<Fit> {
        if self.end == 0 {
            return Ok(Fit::Whole);
        }
        if digest(&content.sample(0, self.head_len)?) != self.head {
            return Ok(Fit::Not);
        }
        Ok(match content.before(self.end)? {
            tail if (tail.len() as u64) < self.end.min(SAMPLE) => Fit::Shorter,
            tail if digest(&tail) == self.tail => Fit::Whole,
            _ => Fit::Not,
        })
    }
}
