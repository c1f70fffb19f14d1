//! One look at the files: each track is kept on its text, and each new file gets a track.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use shmq_text::lines::Offsets;
use tracing::warn;

use super::content::{Fit, Print, Sighting, is_packed, nanos};
use super::journal::{Change, Journal};
use super::rotation::{CLOCK_SLACK, Found, Listings, age_order, stems_of};
use super::task::FileSetup;
use super::track::{LAST_WORDS, Place, Track};

/// A file that an input wants.
struct Wanted {
    /// As a pattern has found it.
    name: PathBuf,
    seen: Sighting,
    input: usize,
    /// When that pattern was first looked for, unless it is now.
    watched_since: Option<u64>,
}

/// A log that has had a rotation, and may have had others that nobody saw.
struct Rotated {
    name: PathBuf,
    input: usize,
    /// Its files that were last written before this time are known, or not wanted.
    since: u64,
}

/// What has become of the file of a track.
enum Fate {
    AsItWas,
    Rotated,
    Gone,
}

/// What lasts from one scan to the next.
#[derive(Default)]
pub(super) struct Scanner {
    /// By their stems.
    rotated: BTreeMap<PathBuf, Rotated>,
    /// The files that have been refused as the daemon's own.
    refused: HashSet<(u64, u64)>,
    /// Why some files or folders cannot be looked at.
    pub(super) troubles: Vec<String>,
    /// The files that have gone with so many bytes unread.
    pub(super) losses: Vec<(PathBuf, u64)>,
    /// How many tracks may keep their files open, and how many do.
    pub(super) spare_descriptors: usize,
}

pub(super) fn describe(path: &Path, error: &io::Error) -> String {
    let hint = match error.kind() {
        ErrorKind::PermissionDenied => "; let the daemon's user read it, or add it to `exclude`",
        _ => "",
    };
    format!("cannot read {}: {error}{hint}", path.display())
}

impl Scanner {
    /// Fails only if the journal cannot be written.
    pub(super) fn scan(&mut self, setup: &FileSetup, journal: &mut Journal) -> io::Result<()> {
        self.troubles.clear();
        let began_at = nanos(Ok(SystemTime::now()));
        let wanted = self.find_wanted(setup, journal);
        let mut listings = Listings::default();
        if self.follow_tracks(setup, journal, &wanted, &mut listings)? {
            self.add_tracks(setup, journal, wanted, &mut listings)?;
            for pattern in setup.inputs.iter().flat_map(|input| &input.paths).map(ToString::to_string) {
                if !journal.patterns.contains_key(&pattern) {
                    journal.note(Change::Pattern(pattern, began_at))?;
                }
            }
        }
        Ok(())
    }

    /// By device and inode. A file that several inputs want is the first one's.
    fn find_wanted(&mut self, setup: &FileSetup, journal: &Journal) -> HashMap<(u64, u64), Wanted> {
        let mut wanted = HashMap::new();
        for (index, input) in setup.inputs.iter().enumerate() {
            for pattern in &input.paths {
                let watched_since = journal.patterns.get(&pattern.to_string()).copied();
                pattern.find(usize::MAX, &mut |name, listed| match listed.and_then(|()| Sighting::at(&name)) {
                    _ if input.excludes(&name) => {}
                    Ok(Some(seen)) => {
                        _ = wanted.entry(seen.key()).or_insert(Wanted { name, seen, input: index, watched_since })
                    }
                    Ok(None) => {}
                    Err(error) => self.troubles.push(describe(&name, &error)),
                });
            }
        }
        wanted
    }

    /// Tells whether every file that has moved has been found, or given up. Until then it could be taken for a new one.
    fn follow_tracks(
        &mut self,
        setup: &FileSetup,
        journal: &mut Journal,
        wanted: &HashMap<(u64, u64), Wanted>,
        listings: &mut Listings,
    ) -> io::Result<bool> {
        let mut taken: HashSet<_> = journal.tracks.values().map(|track| track.place.seen.key()).collect();
        let mut is_settled = true;
        let mut homeless = Vec::new();
        for serial in Vec::from_iter(journal.tracks.keys().copied()) {
            let Some(track) = journal.tracks.get_mut(&serial) else { continue };
            let (before, had_file) = (track.place.seen, track.file.is_some());
            let outcome = follow(track, wanted, listings, self.spare_descriptors > 0);
            self.limit_descriptors(track, had_file);
            match outcome {
                Ok(Fate::AsItWas) => {}
                Ok(fate) => {
                    self.note_rotation(setup, journal, serial, before.modified);
                    if let Fate::Gone = fate {
                        taken.remove(&before.key());
                        homeless.push(serial);
                    } else {
                        journal.save(serial)?;
                    }
                }
                Err(error) if error.kind() == ErrorKind::NotFound => is_settled = false,
                Err(error) => self.troubles.extend(track.input.map(|_| describe(&track.place.path, &error))),
            }
        }
        // Listings from before a truncation or a deletion would lack the copy.
        *listings = Listings::default();
        for serial in homeless {
            let Some(track) = journal.tracks.get_mut(&serial) else { continue };
            let is_read = track.place.unread() == 0 && track.changed_at.elapsed() >= LAST_WORDS;
            // A deleted file that is open is read from there, as long as it may get more.
            if track.is_nameless && track.is_verified && !is_read && track.input.is_some() {
                taken.insert(track.place.seen.key());
                continue;
            }
            match listings.copy_of(track, &taken) {
                Ok(Some(Found { path, seen })) => {
                    taken.insert(seen.key());
                    let mut place = Place { path, seen, unpacked_len: None, ..track.place.clone() };
                    // What was read to its end need not be unpacked once more.
                    place.unpacked_len =
                        Some(track.place.seen.len).filter(|_| is_read && track.is_nameless && place.is_packed());
                    journal.note(Change::Track(serial, place.into()))?;
                    is_settled = false;
                }
                Ok(None) => {
                    let unread = track.place.unread();
                    self.losses
                        .extend((unread > 0 && track.input.is_some()).then(|| (track.place.name.clone(), unread)));
                    journal.note(Change::Gone(serial))?;
                }
                Err(error) => {
                    self.troubles
                        .extend((error.kind() != ErrorKind::NotFound).then(|| describe(&track.place.stem, &error)));
                    is_settled &= error.kind() != ErrorKind::NotFound;
                }
            }
        }
        Ok(is_settled)
    }

    /// Closes the file of `track` if it has just been opened, and there is no descriptor to spare.
    pub(super) fn limit_descriptors(&mut self, track: &mut Track, had_file: bool) {
        if !had_file && track.file.is_some() {
            track.file.take_if(|_| self.spare_descriptors == 0);
            self.spare_descriptors = self.spare_descriptors.saturating_sub(1);
        }
    }

    fn note_rotation(&mut self, setup: &FileSetup, journal: &Journal, serial: u64, last_written: u64) {
        let Some(Track { place, input: Some(input), .. }) = journal.tracks.get(&serial) else { return };
        let patterns = setup.inputs[*input].paths.iter().filter(|pattern| pattern.matches(&place.name));
        let Some(watched_since) = patterns.filter_map(|pattern| journal.patterns.get(&pattern.to_string())).min()
        else {
            return;
        };
        let since = last_written.saturating_sub(CLOCK_SLACK).max(*watched_since);
        let rotated = self.rotated.entry(place.stem.clone()).or_insert(Rotated {
            name: place.name.clone(),
            input: *input,
            since,
        });
        rotated.since = rotated.since.max(since);
    }

    fn add_tracks(
        &mut self,
        setup: &FileSetup,
        journal: &mut Journal,
        mut wanted: HashMap<(u64, u64), Wanted>,
        listings: &mut Listings,
    ) -> io::Result<()> {
        let mut taken: HashSet<_> = journal.tracks.values().map(|track| track.place.seen.key()).collect();
        self.refused.retain(|key| wanted.contains_key(key));
        wanted.retain(|key, _| !taken.contains(key) && !self.refused.contains(key));
        if wanted.is_empty() && self.rotated.is_empty() {
            return Ok(());
        }
        let mut new = Vec::new();
        for Wanted { name, seen, input, watched_since } in wanted.into_values() {
            let Ok(path) = name.canonicalize() else { continue };
            if let Some(since) = watched_since {
                self.rotated.entry(path.clone()).or_insert(Rotated { name: name.clone(), input, since });
            }
            let is_skipped = watched_since.is_none() && setup.inputs[input].starts_at_end;
            taken.insert(seen.key());
            new.push((Found { path: path.clone(), seen }, Place { name, stem: path, ..Place::default() }, is_skipped));
        }
        for (stem, Rotated { name, input, since }) in &self.rotated {
            let is_missed =
                |found: &&Found| found.seen.modified >= *since && !setup.inputs[*input].excludes(&found.path);
            let missed = listings.rotated_from(stem).unwrap_or_default().iter().filter(is_missed);
            for found in missed.filter(|found| found.seen.len > 0 && taken.insert(found.seen.key())) {
                new.push((found.clone(), Place { name: name.clone(), stem: stem.clone(), ..Place::default() }, false));
            }
        }
        let undecided = self.adopt(setup, journal, new)?;
        self.rotated.retain(|stem, _| undecided.contains(stem));
        Ok(())
    }

    /// Gives a track to each of the `new` files that is no copy. Returns the stems of those that cannot be judged yet.
    fn adopt(
        &mut self,
        setup: &FileSetup,
        journal: &mut Journal,
        mut new: Vec<(Found, Place, bool)>,
    ) -> io::Result<BTreeSet<PathBuf>> {
        // An original comes before its copies, and else the older before the newer.
        new.sort_by(|(one, ..), (other, ..)| age_order(one, other));
        let mut by_stem = HashMap::<PathBuf, Vec<u64>>::new();
        journal
            .tracks
            .iter()
            .for_each(|(serial, track)| by_stem.entry(track.place.stem.clone()).or_default().push(*serial));
        let is_own = setup.own_output.test();
        let mut undecided = BTreeSet::new();
        for (found, place, is_skipped) in new {
            if is_own(&found.path, &found.seen) {
                self.refused.insert(found.seen.key());
                warn!("queue {:?}: {} is not read, since shmqd writes it", setup.queue_name, found.path.display());
                continue;
            }
            let originals = stems_of(&found.path).filter_map(|stem| by_stem.get(&stem)).flatten();
            let mut verdicts = originals.filter_map(|serial| {
                let track = journal.tracks.get_mut(serial)?;
                let had_file = track.file.is_some();
                let verdict = found.is_copy_of(track);
                self.limit_descriptors(track, had_file);
                Some(verdict)
            });
            match verdicts.find(|verdict| *verdict != Some(false)) {
                Some(Some(_)) => continue,
                Some(None) => {
                    undecided.insert(place.stem);
                    continue;
                }
                None => {}
            }
            let mut place = Place { path: found.path.clone(), seen: found.seen, ..place };
            if is_skipped {
                skip_to_end(&found, &mut place);
            }
            by_stem.entry(place.stem.clone()).or_default().push(journal.next_track);
            journal.note(Change::Track(journal.next_track, place.into()))?;
            journal.tracks.last_entry().into_iter().for_each(|mut new| new.get_mut().is_verified = true);
        }
        Ok(undecided)
    }
}

/// Looks for the file of `track`, and checks that it still has its text.
fn follow(
    track: &mut Track,
    wanted: &HashMap<(u64, u64), Wanted>,
    listings: &mut Listings,
    may_open: bool,
) -> io::Result<Fate> {
    let before = track.place.seen;
    let listed = wanted.get(&before.key()).filter(|wanted| wanted.seen.is_same_file(&before));
    let in_place = match listed.filter(|wanted| wanted.name == track.place.path) {
        Some(wanted) => Some(wanted.seen),
        None => Sighting::at(&track.place.path)?.filter(|seen| seen.is_same_file(&before)),
    };
    let mut fate = Fate::AsItWas;
    let seen = match in_place {
        Some(seen) => seen,
        None => {
            let moved =
                || listed.and_then(|wanted| Some(Found { path: wanted.name.canonicalize().ok()?, seen: wanted.seen }));
            match (listings.renamed(track)?.or_else(moved), &track.file) {
                (Some(found), _) if is_packed(&found.path) == track.place.is_packed() => {
                    fate = Fate::Rotated;
                    track.place.path = found.path;
                    found.seen
                }
                (_, Some(file)) => {
                    fate = Fate::Gone;
                    Sighting::of(&file.metadata()?)
                }
                (_, None) => return Ok(Fate::Gone),
            }
        }
    };
    let was_nameless = std::mem::replace(&mut track.is_nameless, matches!(fate, Fate::Gone));
    if seen == before && track.is_verified {
        // One that waits for its turn is opened now, in case it is deleted meanwhile.
        if track.due.is_some() && track.input.is_some() && may_open {
            track.content()?;
        }
        if was_nameless != track.is_nameless || matches!(fate, Fate::Rotated) {
            track.wake();
        }
        return Ok(fate);
    }
    track.is_verified = false;
    let print = track.place.print;
    // A packed file does not change once it is whole, so its text is not looked at.
    let fit = match track.place.is_packed() {
        true if track.place.unpacked_len.is_some() && seen.len != before.len => Fit::Not,
        true => Fit::Whole,
        false => print.fit(&mut track.content()?)?,
    };
    let is_short_copy = fit == Fit::Shorter && track.is_rotated() && seen.len >= before.len;
    if fit != Fit::Whole && !is_short_copy {
        (track.file, track.is_nameless) = (None, false);
        return Ok(Fate::Gone);
    }
    track.is_verified = true;
    track.place.seen = seen;
    if seen != before || track.place.unread() > 0 {
        track.wake();
    }
    // Without a print, a file that was copied and truncated looks like one that has not been.
    Ok(if matches!(fate, Fate::AsItWas) && print.end == 0 && seen != before { Fate::Rotated } else { fate })
}

/// Has `place` begin with the line that is being written. A file that cannot be read yet begins at its very end.
fn skip_to_end(found: &Found, place: &mut Place) {
    const LAST_LINE: u64 = 1 << 20;
    if place.is_packed() {
        place.unpacked_len = Some(0);
        return;
    }
    let (len, mut content) = (found.seen.len, found.content());
    let mut last_line = |window: u64| {
        let text = content.as_mut().ok()?.sample(len.saturating_sub(window), len.min(window)).ok()?;
        let unfinished = text.iter().rev().position(|&byte| byte == b'\n').or((len <= window).then_some(text.len()))?;
        len.checked_sub(unfinished as u64)
    };
    let end = last_line(4096).or_else(|| last_line(LAST_LINE)).unwrap_or(len);
    place.print = content.and_then(|mut content| Print::take(&mut content, end)).unwrap_or_default();
    (place.appended, place.delivered) = (Offsets::at(end), Offsets::at(end));
}
