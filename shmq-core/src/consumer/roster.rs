//! The lanes that the consumer watches: they join from the ready list and leave by being parked.

use std::collections::BTreeMap;

use super::pace::{IDLE, MOST_LINGERING_LANES, Pace};
use crate::layout::lane::Lane;
use crate::layout::region::Region;
use crate::layout::tenure::Tenure;
use crate::list::Next;
use crate::reader::track::Track;
use crate::sys::atomic::Relaxed;
use crate::sys::fault;

pub(super) struct Roster {
    pub(super) tracks: Vec<Track>,
    /// By lane.
    is_tracked: Vec<bool>,
    /// By lane: its published position when this consumer began.
    found_ends: Vec<u64>,
    /// By lane: the version of the last owner without marks whose arrival has been counted.
    unmarked_versions: BTreeMap<u32, u32>,
    parking_due: u64,
}

/// Whether a lane needs the consumer, going by the lane table alone.
fn wants_attention(lane: &Lane) -> bool {
    let word = lane.published();
    !word.is_parked()
        || word.position() != lane.acked.load(Relaxed)
        || lane.dropped.load(Relaxed) > lane.reported.load(Relaxed)
}

/// Parks a lane whose track has no news, unless some has come since. Tells whether it did.
fn park(region: &Region, track: &Track) -> bool {
    fault::point("park");
    let lane = region.lane(track.lane);
    // The hints may have been overwritten, and `wants_attention` goes by them.
    lane.show(&track.cursor);
    lane.park(track.word, track.cursor.reported)
}

impl Roster {
    pub(super) fn new(region: &Region) -> Self {
        let found_ends = region.lanes().iter().map(|lane| lane.published().position()).collect();
        Self {
            tracks: Vec::new(),
            is_tracked: vec![false; region.lanes().len()],
            found_ends,
            unmarked_versions: BTreeMap::new(),
            parking_due: 0,
        }
    }

    fn add(&mut self, region: &Region, epoch: u64, now: u64, index: u32) {
        let lane = region.lane(index);
        // A producer that leaves no marks does not count its arrival either.
        if let Some(tenant) = region.header().exits.is_watched().then(|| lane.tenant_word())
            && tenant.tenure() == Tenure::Unmarked
            && self.unmarked_versions.insert(index, tenant.version()) != Some(tenant.version())
        {
            region.header().exits.arrivals.fetch_add(1, Relaxed);
        }
        if !self.is_tracked[index as usize] && lane.aside.load(Relaxed) == 0 {
            self.is_tracked[index as usize] = true;
            let track = Track::new(index, lane.cursor(epoch), self.found_ends[index as usize]);
            self.tracks.push(Track { busy_at: now, ..track });
        }
    }

    /// The tracks' order decides between equal stamps and among losses, and a replay must agree.
    #[inline]
    pub(super) fn sort(&mut self) {
        if !self.tracks.is_sorted_by_key(|track| track.lane) {
            self.tracks.sort_unstable_by_key(|track| track.lane);
        }
    }

    /// Keeps the tracks that `keep` wants.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(&Track) -> bool) {
        self.tracks.retain(|track| {
            let kept = keep(track);
            self.is_tracked[track.lane as usize] = kept;
            kept
        });
    }

    /// Adds every lane whose append has returned.
    #[inline]
    pub(super) fn collect(&mut self, region: &Region, epoch: u64, now: u64) {
        if !region.ready().is_empty() && self.walk(region, epoch, now).is_none() && !fault::skipped("skip-scan") {
            self.rebuild(region, epoch, now);
        }
    }

    /// `None` if the walk did not reach the end of the ready list.
    #[inline(never)]
    fn walk(&mut self, region: &Region, epoch: u64, now: u64) -> Option<()> {
        let Ok(Next::Item(mut taken)) = region.ready().receiver_by_agreement().take_all() else { return None };
        fault::point("collect");
        for _ in 0..=region.geometry.lanes {
            match taken.pop().ok()? {
                Next::Item(node) => self.add(region, epoch, now, region.lane_of_node(node)?),
                Next::Empty => return Some(()),
                Next::InFlight => break,
            }
        }
        None
    }

    /// Gives up on the ready list, which is only an index, and goes by the table.
    #[cold]
    pub(super) fn rebuild(&mut self, region: &Region, epoch: u64, now: u64) {
        region.ready().receiver_by_agreement().reset();
        self.scan(region, epoch, now);
    }

    pub(super) fn scan(&mut self, region: &Region, epoch: u64, now: u64) {
        for (index, _) in (0..).zip(region.lanes()).filter(|(_, lane)| wants_attention(lane)) {
            self.add(region, epoch, now, index);
        }
    }

    /// Looks at every tracked lane, and tells whether any has news.
    #[inline]
    pub(super) fn refresh(&mut self, region: &Region, now: u64, with_drops: bool) -> bool {
        let mut any = false;
        for track in &mut self.tracks {
            track.refresh(region, with_drops);
            if track.has_news() {
                track.busy_at = now;
                any = true;
            }
        }
        any
    }

    /// After `refresh`: parks the lanes that have been idle for a while.
    #[inline]
    pub(super) fn park_idle(&mut self, region: &Region, now: u64, pace: Pace) {
        if now >= self.parking_due {
            self.parking_due = now + IDLE / 4;
            let mut places = 0..MOST_LINGERING_LANES;
            self.retain(|track| {
                let silence = now.saturating_sub(track.busy_at);
                silence < IDLE
                    || pace.lingers_on(region, track.lane, silence) && places.next().is_some()
                    || !park(region, track)
            });
        }
    }

    /// After a `refresh` that found no news: parks every lane that still has none.
    pub(super) fn park_all(&mut self, region: &Region) {
        self.retain(|track| !park(region, track));
    }

    /// Whether a tracked lane has published records beyond its cursor, which are then fetched ahead of the
    /// round that reads them. It is cheap enough to spin on.
    #[inline]
    pub(super) fn has_new_records(&self, region: &Region) -> bool {
        for track in &self.tracks {
            let end = region.lane(track.lane).published().position();
            if end != track.cursor.position {
                track.prefetch(region, end);
                return true;
            }
        }
        false
    }
}
