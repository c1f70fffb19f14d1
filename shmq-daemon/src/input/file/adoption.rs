//! Giving segments to new files: those that a pattern finds, and those that a log was rotated to while nobody looked.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::PathBuf;

use shmq_text::lines::Offsets;
use tracing::warn;

use super::content::{Key, Print};
use super::journal::{Change, Journal, Search};
use super::locate::Wanted;
use super::rotated_names::{family_of, is_foreign, log_of};
use super::rotation::{Found, Listings};
use super::scan::{Scanner, is_passing};
use super::segment::{Place, Segment};
use super::task::FileSetup;

/// A file's times may lag behind the clock by this many nanoseconds.
const TICK: u64 = 20_000_000;

/// A file that gets a segment unless it is a copy.
struct Candidate {
    found: Found,
    name: PathBuf,
    stem: PathBuf,
    starts_at_end: bool,
}

impl Scanner {
    pub(super) fn add_segments(
        &mut self,
        setup: &FileSetup,
        journal: &mut Journal,
        wanted: &mut HashMap<Key, Wanted>,
        listings: &mut Listings,
    ) -> io::Result<()> {
        let placed = journal.segments.iter().filter(|(serial, _)| !self.missing.contains_key(serial));
        let mut taken: HashSet<_> = placed.map(|(_, segment)| segment.place.seen.key()).collect();
        self.refused.retain(|key| wanted.contains_key(key));
        wanted.retain(|key, _| !taken.contains(key) && !self.refused.contains(key));
        if wanted.is_empty() && journal.searches.is_empty() {
            return Ok(());
        }
        let mut candidates = Vec::new();
        for (key, Wanted { name, seen, input, watched_since }) in wanted.drain() {
            let (input, Ok(path)) = (&setup.inputs[input], name.canonicalize()) else { continue };
            let is_old = watched_since.is_none_or(|since| seen.modified < since.saturating_sub(TICK));
            // A rotated file belongs to its log if that is read too.
            let is_rotated = log_of(&name) != name && input.wants(&log_of(&name)) && log_of(&path).exists();
            let (name, stem) = if is_rotated { (log_of(&name), log_of(&path)) } else { (name, path.clone()) };
            if let Some(since) = watched_since.filter(|_| !is_rotated && !journal.searches.contains_key(&stem)) {
                journal.begin_search(Search { name: name.clone(), stem: stem.clone(), since })?;
            }
            taken.insert(key);
            candidates.push(Candidate {
                found: Found { path, seen },
                name,
                stem,
                starts_at_end: input.starts_at_end && is_old,
            });
        }
        for Search { name, stem, since } in journal.searches.values() {
            let Some(input) = setup.inputs.iter().find(|input| input.wants(name)) else { continue };
            let files = listings
                .rotated_from(stem)
                .inspect_err(|error| self.note_failure(stem, stem, error))
                .unwrap_or_default();
            let missed = files.iter().filter(|found| found.seen.modified >= *since && !input.excludes(&found.path));
            for found in
                missed.filter(|found| !self.refused.contains(&found.seen.key()) && taken.insert(found.seen.key()))
            {
                candidates.push(Candidate {
                    found: found.clone(),
                    name: name.clone(),
                    stem: stem.clone(),
                    starts_at_end: false,
                });
            }
        }
        let mut new = self.sift(setup, journal, candidates);
        // The files of a log get their segments together, or a later one would be read first.
        new.retain(|segment| !self.is_unsettled(&segment.place.path));
        new.sort_by_cached_key(|segment| (segment.place.seen.modified, segment.place.path.clone()));
        // A new segment's print is later than the listing, and a rotation may have come between them.
        let adopted: HashSet<_> = new.iter().map(|segment| segment.place.stem.clone()).collect();
        for segment in new {
            self.moved.extend(segment.is_rotated().then(|| segment.place.stem.clone()));
            journal.note(Change::Segment(journal.next_segment, segment.place.into()))?;
            journal.segments.last_entry().into_iter().for_each(|mut added| added.get_mut().verify());
        }
        let goes_on =
            |stem: &PathBuf| adopted.contains(stem) || self.is_unsettled(stem) || listings.is_torn_around(stem);
        let open: Vec<_> = journal.searches.values().filter(|search| goes_on(&search.stem)).cloned().collect();
        if open.len() == journal.searches.len() { Ok(()) } else { journal.note(Change::Searches(open)) }
    }

    /// The segments for those of the `candidates` that are neither copies nor the daemon's own.
    fn sift(&mut self, setup: &FileSetup, journal: &Journal, mut candidates: Vec<Candidate>) -> Vec<Segment> {
        // An original comes before its copies.
        candidates.sort_by_cached_key(|Candidate { found, .. }| {
            (log_of(&found.path) != found.path, found.path.as_os_str().len())
        });
        let mut known = HashMap::<_, Vec<_>>::new();
        let placed = journal.segments.iter().filter(|(serial, _)| !self.missing.contains_key(serial));
        placed.for_each(|(_, segment)| known.entry(family_of(&segment.place.stem)).or_default().push(segment));
        let mut new = HashMap::<_, Vec<Segment>>::new();
        let is_own = setup.own_output.test();
        for Candidate { found, name, stem, starts_at_end } in candidates {
            let refusal = if is_foreign(&found.path) {
                Some("only gzip can be unpacked")
            } else {
                is_own(&found.path, &found.seen).then_some("shmqd writes it")
            };
            if let Some(why) = refusal {
                self.refused.insert(found.seen.key());
                warn!("queue {:?}: {} is not read, since {why}", setup.queue_name, found.path.display());
                continue;
            }
            let log = family_of(&found.path);
            let originals = known.get(&log).into_iter().flatten().copied().chain(new.get(&log).into_iter().flatten());
            let place =
                Place { name, stem: stem.clone(), path: found.path.clone(), seen: found.seen, ..Place::default() };
            match is_copy(&found, originals)
                .and_then(|is_copy| (!is_copy).then(|| with_start(place, &found, starts_at_end)).transpose())
            {
                Ok(place) => new.entry(log).or_default().extend(place.map(Segment::at)),
                Err(error) => self.note_failure(&stem, &found.path, &error),
            }
        }
        new.into_values().flatten().collect()
    }
}

/// Whether `found` is named as a rotated file, and is a copy of one of the `originals`.
fn is_copy<'a>(found: &Found, originals: impl Iterator<Item = &'a Segment>) -> io::Result<bool> {
    let mut originals = originals.filter(|_| log_of(&found.path) != found.path).peekable();
    let Some(start) = originals.peek().map(|_| found.start()).transpose()?.flatten() else { return Ok(false) };
    originals
        .map(|original| found.is_copy_of(&start, original))
        .find(|verdict| !matches!(verdict, Ok(false)))
        .unwrap_or(Ok(false))
}

/// Takes the first print of a new segment. If it `starts_at_end`, it begins with the line that is being written.
fn with_start(mut place: Place, found: &Found, starts_at_end: bool) -> io::Result<Place> {
    const LONGEST_LINE: u64 = 1 << 20;
    if place.is_packed() {
        place.unpacked_len = starts_at_end.then_some(0);
        return Ok(place);
    }
    let (mut end, mut content) = (found.seen.len, found.content());
    if starts_at_end {
        let mut last_line = |window: u64| {
            let text = content.as_mut().ok()?.sample(end.saturating_sub(window), end.min(window)).ok()?;
            let unfinished =
                text.iter().rev().position(|&byte| byte == b'\n').or((end <= window).then_some(text.len()))?;
            end.checked_sub(unfinished as u64)
        };
        end = last_line(4096).or_else(|| last_line(LONGEST_LINE)).unwrap_or(end);
        (place.appended, place.delivered) = (Offsets::at(end), Offsets::at(end));
    }
    match content.and_then(|mut content| Print::take(&mut content, end)) {
        Err(error) if is_passing(&error) => Err(error),
        print => Ok(Place { print: print.unwrap_or_default(), ..place }),
    }
}
