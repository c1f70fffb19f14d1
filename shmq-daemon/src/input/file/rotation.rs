//! Finding a log's text after a rotation: under a new name, in a copy, or packed.

use std::collections::HashMap;
use std::fs;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::content::{self, Content, Fit, Sighting, nanos};
use super::rotated_names::{is_packed, log_of, may_be_copy, rank_of};
use super::segment::{Place, Segment};

/// A copy may seem older than its original by this much: some programs and file systems keep whole seconds.
pub(super) const CLOCK_SLACK: u64 = 2_000_000_000;
/// So much of two texts' starts is compared to tell whether one is a copy of the other.
const COMPARED: u64 = 16 << 10;

/// A regular file, by its path without links.
#[derive(Clone)]
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) seen: Sighting,
}

impl Found {
    pub(super) fn content(&self) -> io::Result<Content> {
        Ok(Content::of(&content::open(&self.path, &self.seen)?, is_packed(&self.path)))
    }

    /// The first of its text. `None` if it is packed and damaged, which shows once it has a segment.
    pub(super) fn start(&self) -> io::Result<Option<Vec<u8>>> {
        let mut start = Vec::new();
        let is_whole = self.content()?.take(COMPARED).read_to_end(&mut start).is_ok();
        let may_grow = nanos(Ok(SystemTime::now())) < self.seen.modified.saturating_add(CLOCK_SLACK);
        Ok((is_whole || may_grow || !start.is_empty()).then_some(start))
    }

    /// Whether it is a copy of the file of `segment`, or begins one, given its `start`. It fails with `NotFound` if that
    /// cannot be told just now. A log may have the same text in two files, so one that cannot be a copy is not compared.
    pub(super) fn is_copy_of(&self, start: &[u8], segment: &Segment) -> io::Result<bool> {
        let (place, is_packed) = (&segment.place, is_packed(&self.path));
        let may_be_copied =
            !place.is_packed() && may_be_copy(&self.path, &place.stem) && (is_packed || !segment.is_rotated());
        let is_older = self.seen.modified.saturating_add(if is_packed { CLOCK_SLACK } else { 0 }) < place.seen.born;
        if !may_be_copied || is_older || !place.print.may_begin_with(start) {
            return Ok(false);
        }
        let file = segment.file.clone().map_or_else(|| content::open(&place.path, &place.seen), Ok)?;
        let mut original = Content::of(&file, false);
        let mut is_copy = original.sample(0, start.len() as u64)? == start;
        if is_copy && !is_packed {
            is_copy = self.content()?.before(self.seen.len)? == original.before(self.seen.len)?;
        }
        // The original may just have been truncated. If so, the next scan looks for its copy.
        if place.print.fit(&mut original)? == Fit::Whole { Ok(is_copy) } else { Err(ErrorKind::NotFound.into()) }
    }
}

/// The first of the `candidates` that has the text of `place`, or else the one that could not be read.
pub(super) fn copy_among<'a>(
    place: &Place,
    candidates: impl Iterator<Item = &'a Found>,
) -> Result<Option<Found>, (PathBuf, io::Error)> {
    let (mut shorter, mut failure) = (None, None);
    for found in candidates.filter(|_| place.print.end != 0) {
        match found.content().and_then(|mut content| place.print.fit(&mut content)) {
            Ok(Fit::Whole) => return Ok(Some(found.clone())),
            // Lines may have come between the copy and the truncation.
            Ok(Fit::Shorter) if found.path != place.stem => shorter = shorter.or(Some(found)),
            // A packed file may be damaged. Any other failure may pass, and must not cost the segment.
            Err(error) if error.raw_os_error().is_some() || error.kind() == ErrorKind::NotFound => {
                failure = Some((found.path.clone(), error));
            }
            _ => {}
        }
    }
    failure.map_or(Ok(shorter.cloned()), Err)
}

/// The folders that one scan has had to list.
#[derive(Default)]
pub(super) struct Listings(HashMap<PathBuf, Listing>);

#[derive(Default)]
struct Listing {
    /// The folder has changed meanwhile, so a file that was being renamed may be missing.
    is_torn: bool,
    by_inode: HashMap<u64, Found>,
    /// For each log, the files that it has been rotated to, the oldest first.
    by_log: HashMap<PathBuf, Vec<Found>>,
}

impl Listing {
    fn of(folder: &Path) -> io::Result<Self> {
        use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
        let mut listing = Self::default();
        let modified = || nanos(folder.metadata().and_then(|folder| folder.modified()));
        let before = modified();
        let files = match fs::read_dir(folder) {
            // A folder may let its files be read without letting itself be listed.
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => return Ok(listing),
            files => files?,
        };
        for file in files.flatten() {
            let metadata = file.metadata().inspect_err(|error| listing.is_torn |= error.kind() == NotFound);
            let Some(metadata) = metadata.ok().filter(fs::Metadata::is_file) else { continue };
            let found = Found { path: file.path(), seen: Sighting::of(&metadata) };
            let log = log_of(&found.path);
            if log != found.path {
                listing.by_log.entry(log).or_default().push(found.clone());
            }
            listing.by_inode.insert(found.seen.inode, found);
        }
        listing
            .by_log
            .values_mut()
            .for_each(|files| files.sort_by(|one, other| rank_of(&one.path).cmp(&rank_of(&other.path))));
        listing.is_torn |= modified() != before;
        Ok(listing)
    }
}

impl Listings {
    fn around(&mut self, path: &Path) -> io::Result<&Listing> {
        let folder = path.parent().unwrap_or(path);
        if !self.0.contains_key(folder) {
            self.0.insert(folder.into(), Listing::of(folder)?);
        }
        Ok(&self.0[folder])
    }

    pub(super) fn is_torn_around(&self, path: &Path) -> bool {
        path.parent().and_then(|folder| self.0.get(folder)).is_some_and(|listing| listing.is_torn)
    }

    /// The files that the log at `path` has been rotated to, the oldest first.
    pub(super) fn rotated_from(&mut self, path: &Path) -> io::Result<&[Found]> {
        Ok(self.around(path)?.by_log.get(path).map_or(&[], Vec::as_slice))
    }

    /// The file of `place`, if it has a new name in its folder.
    pub(super) fn renamed(&mut self, place: &Place) -> io::Result<Option<Found>> {
        let found = self.around(&place.path)?.by_inode.get(&place.seen.inode);
        Ok(found.filter(|found| found.seen.is_same_file(&place.seen)).cloned())
    }
}
