//! Finding out how far an interrupted write got.
//!
//! Its lines are the first of those that were meant, and lie beyond a known place. Other processes
//! may have written around them, and logrotate may have renamed, copied, emptied or compressed the
//! file since. When in doubt a record is written again, never left out.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::log::{ANCHOR_LEN, Place, modified, nonblocking_options};
use super::rotated::{is_own_suffix, is_rotation_suffix};
use crate::sink::lines::Lines;

/// The write came right after the place was noted, so it is not sought further off than this.
const SEARCH_LIMIT: u64 = 64 << 20;

/// What one file holds of the lines.
#[derive(Default)]
struct Finding {
    /// The entries that are there whole.
    entries: usize,
    /// How many bytes of the next entry are there, at the very end of the file.
    begun: usize,
    /// The file, if it is the one that was being written.
    original: Option<PathBuf>,
}

/// Returns how many entries of `lines` were written at or after `place`, in `path` or what it has
/// been rotated to. An entry that was begun is finished, and counts.
pub(super) fn recover(path: &Path, place: Place, lines: &Lines) -> io::Result<usize> {
    let mut best = Finding::default();
    for candidate in candidates(path, place)? {
        let finding = match examine(&candidate, place, lines) {
            Ok(finding) => finding,
            // It has just been rotated away, is not ours to read, or is half compressed.
            Err(error) if is_unusable_candidate(&error) => continue,
            Err(error) => return Err(error),
        };
        if (finding.entries, finding.begun) > (best.entries, best.begun) {
            best = finding;
        }
    }
    let Some(original) = best.original.filter(|_| best.begun > 0) else { return Ok(best.entries) };
    let rest = &lines.bytes()[lines.range_of(best.entries)][best.begun..];
    match nonblocking_options().append(true).open(original) {
        Ok(mut file) => file.write_all(rest).map(|()| best.entries + 1),
        Err(error) if is_unusable_candidate(&error) => Ok(best.entries),
        Err(error) => Err(error),
    }
}

fn is_unusable_candidate(error: &io::Error) -> bool {
    error.raw_os_error().is_none() || matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied)
}

/// The files beside `path`. A folder that is gone or closed to reading has none.
fn siblings(path: &Path) -> io::Result<impl Iterator<Item = io::Result<fs::DirEntry>>> {
    let listing = match fs::read_dir(path.parent().unwrap_or(path)) {
        Err(error) if is_unusable_candidate(&error) => None,
        listing => Some(listing?),
    };
    Ok(listing.into_iter().flatten())
}

/// The file itself, the file under any new name, and what may be copies of it.
fn candidates(path: &Path, place: Place) -> io::Result<Vec<PathBuf>> {
    let own_name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let (mut renamed, mut rotated) = (Vec::new(), Vec::new());
    for file in siblings(path)? {
        let file = file?;
        if file.ino() == place.inode {
            renamed.push(file.path());
        }
        let name = file.file_name();
        let suffix = name.as_encoded_bytes().strip_prefix(own_name).filter(|suffix| is_rotation_suffix(suffix));
        if let Some(Ok(suffix)) = suffix.map(str::from_utf8) {
            rotated.push((file.path(), suffix.to_owned()));
        }
    }
    let is_original = |file: &PathBuf| file.metadata().is_ok_and(|found| found.ino() == place.inode);
    let mut found: Vec<_> = Some(path.to_owned()).filter(is_original).into_iter().chain(renamed).collect();
    let is_as_noted = |file: fs::Metadata| file.len() == place.offset && modified(&file) == place.modified;
    let is_untouched = found.iter().any(|file| file.metadata().is_ok_and(is_as_noted));

    let mut of_same_time = Vec::new();
    for (copy, suffix) in rotated {
        let Ok(time) = copy.metadata().map(|file| modified(&file)) else { continue };
        if time > place.modified {
            found.push(copy);
        } else if is_same_time(time, place.modified) && !is_own_suffix(&suffix) {
            of_same_time.push((recency(&suffix), copy));
        }
    }
    // A write within one tick of the file system's clock leaves the time as it was, and gzip keeps it.
    // An earlier file may have that time too, and equal lines. So only the last one rotated counts,
    // only if the original has changed, and none of shmqd's own, which rotates between writes.
    if !is_untouched {
        found.extend(of_same_time.into_iter().max().map(|(_, copy)| copy));
    }
    found.dedup();
    found.retain(|file| file.is_file());
    Ok(found)
}

/// Whether a copy's time is the original's, which a program may have cut to microseconds or seconds.
fn is_same_time(copy: u64, original: u64) -> bool {
    [1, 1_000, 1_000_000_000].iter().any(|unit| copy == original - original % unit)
}

/// Sorts logrotate's suffixes from old to new: `.2` before `.1`, and dates as they are written.
fn recency(suffix: &str) -> (Reverse<Option<u16>>, String) {
    let number = suffix.trim_end_matches(".gz").strip_prefix('.').and_then(|digits| digits.parse().ok());
    (Reverse(number), suffix.to_owned())
}

fn examine(path: &Path, place: Place, lines: &Lines) -> io::Result<Finding> {
    let mut file = nonblocking_options().read(true).open(path)?;
    let is_original = file.metadata()?.ino() == place.inode;
    let start = place.offset.saturating_sub(ANCHOR_LEN);
    let is_anchored = |reader: &mut dyn Read| {
        let mut before = Vec::new();
        reader.take(place.offset - start).read_to_end(&mut before).map(|_| place.follows(&before))
    };
    if path.extension().is_some_and(|extension| extension == "gz") && !is_original {
        let mut reader = flate2::read::MultiGzDecoder::new(file);
        io::copy(&mut (&mut reader).take(start), &mut io::sink())?;
        return if is_anchored(&mut reader)? { compare(reader, lines) } else { Ok(Finding::default()) };
    }
    if file.seek(SeekFrom::Start(start)).is_err() || !is_anchored(&mut file)? {
        if !is_original {
            return Ok(Finding::default());
        }
        // It has been emptied, perhaps just before the write.
        file.rewind()?;
    }
    Ok(Finding { original: is_original.then(|| path.to_owned()), ..compare(file, lines)? })
}

fn split(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|&byte| byte == b'\n')
}

/// Matches `tail` against `lines`, line by line and in any order.
fn compare(tail: impl Read, lines: &Lines) -> io::Result<Finding> {
    let mut seen: HashMap<&[u8], usize> = split(lines.bytes()).map(|line| (line, 0)).collect();
    let longest = seen.keys().map(|line| line.len() as u64).max().unwrap_or(1);
    let mut tail = BufReader::new(tail.take(SEARCH_LIMIT + lines.bytes().len() as u64));
    let mut line = Vec::new();
    // The last line of the file, if it has no newline.
    let mut open_line = Vec::new();
    // Whether the last whole line of the file is one of `lines`.
    let mut ends_in_ours = false;
    while (&mut tail).take(longest).read_until(b'\n', &mut line)? > 0 {
        let mut is_ours = false;
        if let Some(count) = seen.get_mut(&line[..]) {
            *count += 1;
            is_ours = true;
        }
        if line.ends_with(b"\n") {
            ends_in_ours = is_ours;
        } else if tail.skip_until(b'\n')? == 0 {
            open_line = std::mem::take(&mut line);
        } else {
            ends_in_ours = false;
        }
        line.clear();
    }

    let mut finding = Finding::default();
    for entry in 0..lines.len() {
        let bytes = &lines.bytes()[lines.range_of(entry)];
        // How many of the entry's bytes the file has, in whole lines. Each line of the file counts once.
        let mut there = 0;
        for line in split(bytes) {
            let Some(count @ 1..) = seen.get_mut(line) else { break };
            *count -= 1;
            there += line.len();
        }
        if there == bytes.len() {
            finding.entries = entry + 1;
            finding.begun = 0;
            continue;
        }
        if finding.entries == entry && (there == 0 || ends_in_ours) && bytes[there..].starts_with(&open_line) {
            finding.begun = there + open_line.len();
        }
        // A loss is worded anew if its lane has changed hands, so the records after it decide.
        if !lines.is_loss(entry) {
            break;
        }
    }
    Ok(finding)
}
