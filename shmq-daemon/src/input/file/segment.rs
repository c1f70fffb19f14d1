//! A segment: the text that a log got between two rotations, which may move from file to file.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use shmq_text::lines::Offsets;

use super::content::{self, Content, Print, Sighting};
use super::rotated_names::{Rank, is_packed, rank_of};

/// A program may go on writing to a file that has been rotated or deleted. After this much quiet, it is taken to be done.
pub(super) const LAST_WORDS: Duration = Duration::from_secs(5);

/// What the journal keeps of a segment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Place {
    /// The path at which an input has found it, and which its records name.
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub(super) name: PathBuf,
    /// Where links led from there. The files that it is rotated to are named after this.
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub(super) stem: PathBuf,
    /// Where its text is now.
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub(super) path: PathBuf,
    pub(super) seen: Sighting,
    pub(super) print: Print,
    /// How far its records are in the queue, and how far they have left that for the sinks.
    pub(super) appended: Offsets,
    pub(super) delivered: Offsets,
    /// The length of its text, if its file is packed and has been read to the end.
    pub(super) unpacked_len: Option<u64>,
}

pub(super) fn write_path<S: Serializer>(path: &std::path::Path, output: S) -> Result<S::Ok, S::Error> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    output.collect_str(&percent_encode(path.as_os_str().as_encoded_bytes(), ESCAPED))
}

pub(super) fn read_path<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
    Ok(OsString::from_vec(percent_decode_str(&String::deserialize(input)?).collect()).into())
}

impl Place {
    pub(super) fn is_packed(&self) -> bool {
        is_packed(&self.path)
    }

    /// The bytes that are known not to have become records. Of a packed file that is a guess.
    pub(super) fn unread(&self) -> u64 {
        match self.unpacked_len {
            None if self.is_packed() => self.seen.len,
            len => len.unwrap_or(self.seen.len).saturating_sub(self.appended.start()),
        }
    }
}

pub(super) struct Segment {
    pub(super) place: Place,
    /// The index of the input that wants it. Without one it rests, and keeps its place.
    pub(super) input: Option<usize>,
    /// Open while there are descriptors to spare, so that it can be read to its end once it is deleted.
    pub(super) file: Option<Arc<File>>,
    /// Only `file` leads to its text.
    pub(super) is_nameless: bool,
    /// The latest scan has found its text, and nothing has spoken against that since.
    pub(super) is_verified: bool,
    /// Some scan of this run has.
    pub(super) has_been_seen: bool,
    pub(super) changed_at: Instant,
    /// When it is to be read. `None` until it changes.
    pub(super) due: Option<Instant>,
    /// Since when its last lines have been held back for more.
    pub(super) held_since: Option<Instant>,
    /// Why it cannot be read.
    pub(super) trouble: Option<String>,
}

impl Segment {
    pub(super) fn at(place: Place) -> Self {
        let now = Instant::now();
        Self {
            due: (place.unread() > 0).then_some(now),
            place,
            input: None,
            file: None,
            is_nameless: false,
            is_verified: false,
            has_been_seen: false,
            changed_at: now,
            held_since: None,
            trouble: None,
        }
    }

    /// Whether another file has taken its place, or may.
    pub(super) fn is_rotated(&self) -> bool {
        self.is_nameless || self.place.path != self.place.stem || self.place.is_packed()
    }

    /// Where it comes among the segments of its log.
    pub(super) fn rank(&self) -> Rank<'_> {
        match rank_of(&self.place.path) {
            _ if !self.is_rotated() => Rank::Current,
            rank if rank != Rank::Current && !self.is_nameless => rank,
            _ => Rank::Unknown,
        }
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        self.input.is_some() && self.due.is_some_and(|due| due <= now)
    }

    pub(super) fn verify(&mut self) {
        (self.is_verified, self.has_been_seen) = (true, true);
    }

    /// Notes that its file is not as it was.
    pub(super) fn wake(&mut self) {
        self.changed_at = Instant::now();
        self.due = Some(self.changed_at);
    }

    /// Its text. The file stays open.
    pub(super) fn content(&mut self) -> io::Result<Content> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(content::open(&self.place.path, &self.place.seen)?),
        };
        Ok(Content::of(file, self.place.is_packed()))
    }
}
