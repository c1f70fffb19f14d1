//! Segments whose files have been deleted or truncated: each moves to a copy of its text, or ends.

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use super::content::{Key, Sighting};
use super::journal::{Change, Journal};
use super::locate::Wanted;
use super::rotated_names::{family_of, log_of, may_be_copy};
use super::rotation::{CLOCK_SLACK, Found, Listings, copy_among};
use super::scan::Scanner;
use super::segment::{LAST_WORDS, Place, Segment};

const MISSES_IN_BUSY_FOLDER: u32 = 10;
/// After a start, a segment waits this long for the volume that its file was on.
const WAIT_FOR_VOLUME: Duration = Duration::from_secs(600);

/// The rotated files that patterns have found, in any folder, by their families.
type Strays = HashMap<PathBuf, Vec<Found>>;

fn strays(wanted: &HashMap<Key, Wanted>, taken: &HashSet<Key>) -> Strays {
    let mut strays = Strays::new();
    for Wanted { name, seen, .. } in wanted.values().filter(|wanted| !taken.contains(&wanted.seen.key())) {
        if let Some(path) = (log_of(name) != *name).then(|| name.canonicalize().ok()).flatten() {
            strays.entry(family_of(name)).or_default().push(Found { path, seen: *seen });
        }
    }
    strays
}

fn find_copy(
    place: &Place,
    strays: &Strays,
    taken: &HashSet<Key>,
    listings: &mut Listings,
) -> Result<Option<Found>, (PathBuf, io::Error)> {
    let failure = |error| (place.path.clone(), error);
    let mut rotated = listings.rotated_from(&place.stem).map_err(failure)?.to_vec();
    if log_of(&place.stem) != place.stem {
        rotated.extend_from_slice(listings.rotated_from(&log_of(&place.stem)).map_err(failure)?);
    }
    let elsewhere = strays.get(&family_of(&place.stem)).into_iter().flatten();
    let rotated = rotated.iter().chain(elsewhere).filter(|found| may_be_copy(&found.path, &place.stem));
    let recent = rotated.filter(|found| found.seen.modified.saturating_add(CLOCK_SLACK) >= place.seen.modified);
    // An editor, or a copy of the whole folder, leaves a new file with the same text at the same path.
    let in_place = Sighting::at(&place.path).map_err(failure)?.filter(|seen| !seen.is_same_file(&place.seen));
    let in_place = in_place.map(|seen| Found { path: place.path.clone(), seen });
    copy_among(place, recent.chain(&in_place).filter(|found| !taken.contains(&found.seen.key())))
}

fn waits_for_volume(segment: &Segment) -> bool {
    let folder = segment.place.path.parent().and_then(|folder| folder.metadata().ok());
    let is_away = folder.is_none_or(|folder| folder.dev() != segment.place.seen.device);
    is_away && !segment.has_been_seen && segment.changed_at.elapsed() < WAIT_FOR_VOLUME
}

/// Lines that wait in the queue may yet go with it, and their loss could then not be counted.
fn waits_for_delivery(place: &Place) -> bool {
    place.unread() == 0 && place.appended != place.delivered
}

/// Whether the current file of a log was truncated, or has gone while shmqd was down.
fn may_have_grown_unseen(segment: &Segment) -> bool {
    let is_there =
        Sighting::at(&segment.place.path).ok().flatten().is_some_and(|seen| seen.is_same_file(&segment.place.seen));
    // The copy of a file that was empty cannot be known as such, and is read as a new one.
    segment.place.print.end != 0 && !segment.is_rotated() && (is_there || !segment.has_been_seen)
}

impl Scanner {
    pub(super) fn find_copies(
        &mut self,
        journal: &mut Journal,
        homeless: &[u64],
        wanted: &HashMap<Key, Wanted>,
        listings: &mut Listings,
    ) -> io::Result<()> {
        let missing_before = std::mem::take(&mut self.missing);
        if homeless.is_empty() {
            return Ok(());
        }
        let others = journal.segments.iter().filter(|(serial, _)| homeless.binary_search(serial).is_err());
        let mut taken: HashSet<_> = others.map(|(_, segment)| segment.place.seen.key()).collect();
        let strays = strays(wanted, &taken);
        for &serial in homeless {
            let Some(segment) = journal.segments.get_mut(&serial) else { continue };
            let is_read = segment.place.unread() == 0 && segment.changed_at.elapsed() >= LAST_WORDS;
            // A deleted file that is open is read from there, as long as it may get more.
            if segment.is_nameless && segment.is_verified && !is_read && segment.input.is_some() {
                continue;
            }
            segment.is_verified = false;
            let before = &segment.place;
            let copy = find_copy(before, &strays, &taken, listings);
            // A listing may miss a file that is just being renamed.
            let misses = missing_before.get(&serial).copied().unwrap_or(0);
            let is_sure = misses >= if listings.is_torn_around(&before.path) { MISSES_IN_BUSY_FOLDER } else { 1 };
            let (change, unread) = match copy {
                Ok(Some(Found { path, seen })) => {
                    taken.insert(seen.key());
                    let mut place = Place { path, seen, unpacked_len: None, ..before.clone() };
                    // What was read to its end need not be unpacked once more.
                    place.unpacked_len =
                        Some(before.seen.len).filter(|_| is_read && segment.is_nameless && place.is_packed());
                    let beyond_copy = if place.is_packed() || before.is_packed() {
                        0
                    } else {
                        before.unread().saturating_sub(place.unread())
                    };
                    (Change::Segment(serial, place.into()), Some(beyond_copy).filter(|&bytes| bytes > 0))
                }
                Ok(None) if is_sure && !waits_for_volume(segment) && !waits_for_delivery(before) => {
                    let unread = before.unread();
                    (Change::Gone(serial), Some(unread).filter(|_| unread > 0 || may_have_grown_unseen(segment)))
                }
                outcome => {
                    self.missing.insert(serial, misses.saturating_add(outcome.is_ok().into()));
                    match outcome {
                        Err((path, error)) => self.note_failure(&before.stem, &path, &error),
                        _ if !is_sure => self.unsettle(&before.stem),
                        _ => {}
                    }
                    continue;
                }
            };
            self.losses.extend(unread.filter(|_| segment.input.is_some()).map(|bytes| (before.name.clone(), bytes)));
            journal.note(change)?;
        }
        Ok(())
    }
}
