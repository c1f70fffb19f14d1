//! Finding a log's text after a rotation: under a new name, in a copy, or packed.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::content::{self, Content, Fit, Sighting, is_packed};
use super::track::Track;
use crate::sink::file::is_rotation_suffix;

/// A copy may seem older than its original by this much: some programs and file systems keep whole seconds.
pub(super) const CLOCK_SLACK: u64 = 2_000_000_000;
/// So much of two texts' starts is compared to tell whether one is a copy of the other.
const COMPARED: u64 = 16 << 10;

/// The paths that may have been rotated to `path`.
pub(super) fn stems_of(path: &Path) -> impl Iterator<Item = PathBuf> {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let ends = (1..name.len()).filter(|&end| is_rotation_suffix(&name[end..]) || &name[end..] == b".gz");
    ends.map(|end| path.with_file_name(OsStr::from_bytes(&name[..end])))
}

/// A regular file, by its path without links.
#[derive(Clone)]
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) seen: Sighting,
}

impl Found {
    pub(super) fn content(&self) -> io::Result<Content> {
        Content::of(&content::open(&self.path, &self.seen)?, is_packed(&self.path))
    }

    /// Whether its text is, so far, the start of that of `track`. `None` if that cannot be told just now.
    pub(super) fn is_copy_of(&self, track: &mut Track) -> Option<bool> {
        let (mut copy, mut original) = (self.content().ok()?, track.content().ok()?);
        let start = copy.sample(0, COMPARED).ok().filter(|start| !start.is_empty())?;
        let mut is_copy = original.sample(0, start.len() as u64).ok()? == start;
        if is_copy && !copy.is_packed() {
            is_copy = copy.before(self.seen.len).ok()? == original.before(self.seen.len).ok()?;
        }
        // The original may just have been truncated. If so, the next scan looks for its copy.
        (original.is_packed() || track.place.print.fit(&mut original).ok()? == Fit::Whole).then_some(is_copy)
    }
}

/// The folders that one scan has had to list.
#[derive(Default)]
pub(super) struct Listings(HashMap<PathBuf, Listing>);

#[derive(Default)]
struct Listing {
    by_inode: HashMap<u64, Found>,
    /// For each path, the files that it may have been rotated to, the oldest first.
    by_stem: HashMap<PathBuf, Vec<Found>>,
}

/// Sorts the files of one log from old to new. Within one tick of the clock, `.2` comes before `.1`.
pub(super) fn age_order(one: &Found, other: &Found) -> std::cmp::Ordering {
    let number = |found: &Found| {
        let name = found.path.file_name().unwrap_or_default().to_string_lossy();
        name.trim_end_matches(".gz").rsplit('.').next().and_then(|digits| digits.parse::<u16>().ok())
    };
    let by_number = || number(other).cmp(&number(one));
    one.seen.modified.cmp(&other.seen.modified).then_with(by_number).then_with(|| one.path.cmp(&other.path))
}

impl Listings {
    fn around(&mut self, path: &Path) -> io::Result<&Listing> {
        let folder = path.parent().unwrap_or(path);
        if !self.0.contains_key(folder) {
            let mut listing = Listing::default();
            let files = match fs::read_dir(folder) {
                // A folder may let its files be read without letting itself be listed.
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::PermissionDenied
                    ) =>
                {
                    None
                }
                files => Some(files?),
            };
            for file in files.into_iter().flatten().flatten() {
                let Some(seen) = file.metadata().ok().filter(fs::Metadata::is_file).map(|file| Sighting::of(&file))
                else {
                    continue;
                };
                let found = Found { path: file.path(), seen };
                // The kubelet packs into such a file, and then renames that.
                let stems = stems_of(&found.path).filter(|_| found.path.extension().is_none_or(|end| end != "tmp"));
                stems.for_each(|stem| listing.by_stem.entry(stem).or_default().push(found.clone()));
                listing.by_inode.insert(seen.inode, found);
            }
            listing.by_stem.values_mut().for_each(|files| files.sort_by(age_order));
            self.0.insert(folder.into(), listing);
        }
        Ok(&self.0[folder])
    }

    /// The files that `stem` may have been rotated to, the oldest first.
    pub(super) fn rotated_from(&mut self, stem: &Path) -> io::Result<&[Found]> {
        Ok(self.around(stem)?.by_stem.get(stem).map_or(&[], Vec::as_slice))
    }

    /// The file of `track`, if it has a new name in its folder.
    pub(super) fn renamed(&mut self, track: &Track) -> io::Result<Option<Found>> {
        let found = self.around(&track.place.path)?.by_inode.get(&track.place.seen.inode);
        Ok(found.filter(|found| found.seen.is_same_file(&track.place.seen)).cloned())
    }

    /// A file that no track has `taken`, and to which the text of `track` has been copied.
    pub(super) fn copy_of(&mut self, track: &Track, taken: &HashSet<(u64, u64)>) -> io::Result<Option<Found>> {
        let place = &track.place;
        let is_recent = |found: &&Found| found.seen.modified.saturating_add(CLOCK_SLACK) >= place.seen.modified;
        // An editor, or a copy of the whole folder, leaves a new file with the same text at the same path.
        let in_place = Sighting::at(&place.path)?.filter(|seen| !seen.is_same_file(&place.seen));
        let in_place = in_place.map(|seen| Found { path: place.path.clone(), seen });
        let candidates = self.rotated_from(&place.stem)?.iter().filter(is_recent).chain(&in_place);
        let mut shorter = None;
        for found in candidates.filter(|found| place.print.end != 0 && !taken.contains(&found.seen.key())) {
            match found.content().and_then(|mut content| place.print.fit(&mut content)) {
                Ok(Fit::Whole) => return Ok(Some(found.clone())),
                // Lines that came between the copy and the truncation may have been read.
                Ok(Fit::Shorter) if found.path != place.stem => shorter = shorter.or(Some(found)),
                // A packed file may be damaged. Any other failure may pass, and must not cost the track.
                Err(error) if error.raw_os_error().is_some() || error.kind() == ErrorKind::NotFound => {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(shorter.cloned())
    }
}
