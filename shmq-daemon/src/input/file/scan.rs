//! One look at the files: each segment is kept on its text, and each new file gets a segment.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::content::{Key, Sighting, nanos};
use super::journal::{Change, Journal, Search};
use super::locate::{Fate, Wanted, locate};
use super::rotated_names::{family_of, is_half_packed};
use super::rotation::{CLOCK_SLACK, Listings};
use super::segment::Segment;
use super::task::FileSetup;
use crate::sink::file::is_shortage;

/// As many are looked at for one pattern. Links can make a few folders seem endless.
const MAX_NAMES: usize = 1_000_000;

/// What lasts from one scan to the next.
#[derive(Default)]
pub(super) struct Scanner {
    /// The logs that are in the middle of a rotation. A segment's file could be taken for a new one there.
    unsettled: HashSet<PathBuf>,
    /// The stems of the logs whose files this scan has found under new names.
    pub(super) moved: HashSet<PathBuf>,
    /// Those that are not read until the next, which has all of their files from one moment. None rests twice in a row.
    pub(super) resting: HashSet<PathBuf>,
    /// The segments whose text the last scan did not find, each with how many scans in a row have not.
    pub(super) missing: HashMap<u64, u32>,
    /// The files that are not read, and of which that has been said.
    pub(super) refused: HashSet<Key>,
    /// Why some files or folders cannot be looked at.
    pub(super) troubles: Vec<String>,
    /// The files that have gone with so many bytes unread, or with 0 if that is unknown.
    pub(super) losses: Vec<(PathBuf, u64)>,
    /// How many more segments may keep their files open.
    pub(super) spare_descriptors: usize,
}

/// Whether the next scan is likely to find `error` gone: a file was being renamed, or the daemon was short of something.
pub(super) fn is_passing(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound || is_shortage(error.raw_os_error())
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
        self.unsettled.clear();
        let began_at = nanos(Ok(SystemTime::now()));
        let mut wanted = self.find_wanted(setup, journal);
        let homeless = self.locate_segments(setup, journal, &wanted)?;
        // A listing from before a truncation or a deletion would lack the copy.
        let mut listings = Listings::default();
        self.find_copies(journal, &homeless, &wanted, &mut listings)?;
        self.add_segments(setup, journal, &mut wanted, &mut listings)?;
        self.resting = self.moved.drain().filter(|stem| !self.resting.contains(stem)).collect();
        let patterns = setup.inputs.iter().flat_map(|input| &input.paths).map(ToString::to_string);
        for pattern in Vec::from_iter(patterns.filter(|pattern| !journal.patterns.contains_key(pattern))) {
            journal.note(Change::Pattern(pattern, began_at))?;
        }
        Ok(())
    }

    /// Whether new files of the log that `path` is of have to wait for a later scan.
    pub(super) fn is_unsettled(&self, path: &Path) -> bool {
        !self.unsettled.is_empty() && self.unsettled.contains(&path.with_file_name(family_of(path)))
    }

    pub(super) fn unsettle(&mut self, path: &Path) {
        self.unsettled.insert(path.with_file_name(family_of(path)));
    }

    /// For a file at `path` that cannot be read. Unless that is likely to last, the log at `stem` waits for it.
    pub(super) fn note_failure(&mut self, stem: &Path, path: &Path, error: &io::Error) {
        if error.kind() != ErrorKind::NotFound {
            self.troubles.push(describe(path, error));
        }
        if is_passing(error) {
            self.unsettle(stem);
        }
    }

    /// A file that several inputs want is the first one's.
    fn find_wanted(&mut self, setup: &FileSetup, journal: &Journal) -> HashMap<Key, Wanted> {
        let mut wanted = HashMap::new();
        for (index, input) in setup.inputs.iter().enumerate() {
            for pattern in &input.paths {
                let watched_since = journal.patterns.get(&pattern.to_string()).copied();
                let names =
                    pattern.find(MAX_NAMES, &mut |name, listed| match listed.and_then(|()| Sighting::at(&name)) {
                        _ if input.excludes(&name) || is_half_packed(&name) => {}
                        Ok(Some(seen)) => {
                            _ = wanted.entry(seen.key()).or_insert(Wanted { name, seen, input: index, watched_since })
                        }
                        Ok(None) => {}
                        Err(error) => self.troubles.push(describe(&name, &error)),
                    });
                if names > MAX_NAMES {
                    self.troubles
                        .push(format!("{pattern} leads through more than {MAX_NAMES} names; make it narrower"));
                }
            }
        }
        wanted
    }

    /// Returns the segments whose files have no name any more, or other text.
    fn locate_segments(
        &mut self,
        setup: &FileSetup,
        journal: &mut Journal,
        wanted: &HashMap<Key, Wanted>,
    ) -> io::Result<Vec<u64>> {
        let (mut listings, mut homeless) = (Listings::default(), Vec::new());
        for serial in Vec::from_iter(journal.segments.keys().copied()) {
            let Some(segment) = journal.segments.get_mut(&serial) else { continue };
            let (last_written, had_file) = (segment.place.seen.modified, segment.file.is_some());
            let outcome = locate(segment, wanted, &mut listings, self.spare_descriptors > 0);
            self.limit_descriptors(segment, had_file);
            match outcome {
                Ok(Fate::AsItWas) => {}
                Ok(fate) => {
                    self.moved
                        .extend((segment.is_rotated() && !segment.is_nameless).then(|| segment.place.stem.clone()));
                    // This comes first, since the segment will no longer tell that there has been a rotation.
                    let input = segment.input;
                    let search = input.and_then(|input| Self::search_for(setup, input, journal, serial, last_written));
                    search.map_or(Ok(()), |search| journal.begin_search(search))?;
                    match fate {
                        Fate::Gone => homeless.push(serial),
                        _ => journal.save(serial)?,
                    }
                }
                Err(error) if segment.input.is_some() => {
                    self.note_failure(&segment.place.stem, &segment.place.path, &error)
                }
                Err(_) => {}
            }
        }
        Ok(homeless)
    }

    /// The search for the files of a segment's log that were written after its own, and that nobody saw.
    fn search_for(
        setup: &FileSetup,
        input: usize,
        journal: &Journal,
        serial: u64,
        last_written: u64,
    ) -> Option<Search> {
        let place = &journal.segments.get(&serial)?.place;
        let patterns = setup.inputs[input].paths.iter().filter(|pattern| pattern.matches(&place.name));
        let watched_since = patterns.filter_map(|pattern| journal.patterns.get(&pattern.to_string())).min()?;
        let since = last_written.saturating_sub(CLOCK_SLACK).max(*watched_since);
        Some(Search { name: place.name.clone(), stem: place.stem.clone(), since })
    }

    /// Closes the file of `segment` if it has just been opened, and there is no descriptor to spare.
    pub(super) fn limit_descriptors(&mut self, segment: &mut Segment, had_file: bool) {
        if !had_file && segment.file.is_some() {
            segment.file.take_if(|_| self.spare_descriptors == 0);
            self.spare_descriptors = self.spare_descriptors.saturating_sub(1);
        }
    }
}
