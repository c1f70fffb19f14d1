//! Finding the file of one segment, and checking that it still has the segment's text.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;

use super::content::{Fit, Key, Print, Sighting};
use super::rotated_names::is_packed;
use super::rotation::{Found, Listings};
use super::segment::Segment;

/// A file that an input wants.
pub(super) struct Wanted {
    /// As a pattern has found it.
    pub(super) name: PathBuf,
    pub(super) seen: Sighting,
    pub(super) input: usize,
    /// When that pattern was first looked for, unless it is now.
    pub(super) watched_since: Option<u64>,
}

/// What has become of the file of a segment.
pub(super) enum Fate {
    AsItWas,
    Rotated,
    Gone,
}

/// If it `may_open` the file, that has a descriptor to spare.
pub(super) fn locate(
    segment: &mut Segment,
    wanted: &HashMap<Key, Wanted>,
    listings: &mut Listings,
    may_open: bool,
) -> io::Result<Fate> {
    let before = segment.place.seen;
    let listed = wanted.get(&before.key()).filter(|wanted| wanted.seen.is_same_file(&before));
    let in_place = match listed.filter(|wanted| wanted.name == segment.place.path) {
        Some(wanted) => Some(wanted.seen),
        None => Sighting::at(&segment.place.path)?.filter(|seen| seen.is_same_file(&before)),
    };
    let mut fate = Fate::AsItWas;
    let seen = match in_place {
        Some(seen) => seen,
        None => {
            let moved =
                || listed.and_then(|wanted| Some(Found { path: wanted.name.canonicalize().ok()?, seen: wanted.seen }));
            match (listings.renamed(&segment.place)?.or_else(moved), &segment.file) {
                (Some(found), _) if is_packed(&found.path) == segment.place.is_packed() => {
                    fate = Fate::Rotated;
                    segment.place.path = found.path;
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
    // A reload may have left it with a name that no input wants, while one wants that which it has now.
    if let Some(wanted) = listed.filter(|wanted| segment.input.is_none() && wanted.name != segment.place.name) {
        segment.place.name.clone_from(&wanted.name);
    }
    let was_nameless = std::mem::replace(&mut segment.is_nameless, matches!(fate, Fate::Gone));
    if seen == before && segment.is_verified {
        // One that waits for its turn is opened now, in case it is deleted meanwhile.
        if segment.due.is_some() && segment.input.is_some() && may_open {
            segment.content()?;
        }
        if was_nameless != segment.is_nameless || matches!(fate, Fate::Rotated) {
            segment.wake();
        }
        return Ok(fate);
    }
    segment.is_verified = false;
    let print = segment.place.print;
    // A packed file does not change once it is whole, so its text is not looked at.
    let fit = match segment.place.is_packed() {
        true if segment.place.unpacked_len.is_some() && seen.len != before.len => Fit::Not,
        true => Fit::Whole,
        false => print.fit(&mut segment.content()?)?,
    };
    let is_short_copy = fit == Fit::Shorter && segment.is_rotated() && seen.len >= before.len;
    if fit != Fit::Whole && !is_short_copy {
        (segment.file, segment.is_nameless) = (None, false);
        return Ok(Fate::Gone);
    }
    segment.verify();
    segment.place.seen = seen;
    if seen != before || segment.place.unread() > 0 {
        segment.wake();
    }
    if segment.place.appended.end() == 0 && print.end < seen.len && !segment.place.is_packed() {
        segment.place.print = Print::take(&mut segment.content()?, seen.len)?;
    }
    // A file of which nothing has been read may have been copied and truncated without its print telling.
    let may_be_rotated = matches!(fate, Fate::AsItWas) && segment.place.appended.end() == 0 && seen != before;
    Ok(if may_be_rotated { Fate::Rotated } else { fate })
}
