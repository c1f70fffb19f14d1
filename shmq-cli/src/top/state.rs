//! What the live view knows, and what the user chose.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use super::latest::Latest;
use super::rows::{self, Listing, Row, Sort, Subject};
use super::watched::Watched;
use crate::survey::Reading;

pub struct State {
    pub queues: Vec<Watched>,
    /// Whether the readings are still the first ones, which have no figures by tag or by level.
    pub is_counting: bool,
    /// The queue that is shown in depth.
    pub chosen_queue: usize,
    /// False until the first rates are known or a key is pressed. Till then the queue in most trouble is chosen.
    pub is_queue_settled: bool,
    pub listing: Listing,
    pub sort: Sort,
    pub with_gone: bool,
    /// Of the chosen queue.
    pub rows: Vec<Row>,
    /// The row that the user has moved to. Without one, whichever is first is chosen.
    selected: Option<Subject>,
    /// The rows above the first that is shown.
    pub scrolled: usize,
    /// Of the chosen row's tag.
    pub latest: Option<Latest>,
    is_latest_stale: bool,
}

impl State {
    /// Begins with `readings` for which the backlogs have not been counted.
    pub fn new(sort: Sort, readings: Vec<Reading>) -> Self {
        let mut state = Self {
            queues: Vec::new(),
            is_counting: false,
            chosen_queue: 0,
            is_queue_settled: false,
            listing: Listing::Tags,
            sort,
            with_gone: false,
            rows: Vec::new(),
            selected: None,
            scrolled: 0,
            latest: None,
            is_latest_stale: false,
        };
        state.update(readings, Duration::ZERO);
        Self { is_counting: true, ..state }
    }

    /// Takes in readings that were made `elapsed` after the last ones.
    pub fn update(&mut self, readings: Vec<Reading>, elapsed: Duration) {
        let chosen = self.queues.get(self.chosen_queue).map(|queue| queue.reading.name());
        let kept = readings.iter().position(|reading| Some(reading.name()) == chosen);
        let mut earlier: HashMap<_, _> =
            self.queues.drain(..).map(|queue| (queue.reading.name().to_owned(), queue)).collect();
        let was_counting = std::mem::take(&mut self.is_counting);
        if was_counting {
            earlier.clear();
        }
        self.queues.extend(
            readings.into_iter().map(|reading| Watched::after(earlier.remove(reading.name()), reading, elapsed)),
        );
        let worst = || (0..self.queues.len()).min_by_key(|&index| Reverse(self.queues[index].trouble()));
        self.chosen_queue = kept.filter(|_| self.is_queue_settled).or_else(worst).unwrap_or(0);
        self.is_queue_settled = kept.is_some() && (self.is_queue_settled || !was_counting);
        self.is_latest_stale = true;
        self.list();
    }

    fn list(&mut self) {
        let list = |watched| rows::rows(watched, self.listing, self.sort, self.with_gone);
        self.rows = self.queues.get(self.chosen_queue).map(list).unwrap_or_default();
    }

    pub fn chosen_row(&self) -> usize {
        self.rows.iter().position(|row| Some(&row.subject) == self.selected.as_ref()).unwrap_or(0)
    }

    /// Brings the latest lines up to date with the readings and with the choice. `wake` is called when more are found.
    pub fn read_latest(&mut self, wake: impl Fn() + Send + 'static) {
        let queue = self.queues.get(self.chosen_queue).and_then(|watched| watched.reading.figures().ok());
        let Some((queue, row)) = queue.zip(self.rows.get(self.chosen_row())).filter(|_| !self.is_counting) else {
            self.latest = None;
            return;
        };
        match self.latest.as_mut().filter(|latest| latest.is_of(&queue.file, &row.subject.tag)) {
            Some(latest) => {
                latest.collect();
                if self.is_latest_stale {
                    latest.refresh();
                }
            }
            None => self.latest = Some(Latest::new(&queue.file, &row.subject.tag, wake)),
        }
        self.is_latest_stale = false;
    }

    pub fn move_row(&mut self, step: isize) {
        let last = self.rows.len().saturating_sub(1);
        let row = self.rows.get(self.chosen_row().saturating_add_signed(step).min(last));
        self.selected = row.map(|row| row.subject.clone());
    }

    pub fn move_queue(&mut self, step: isize) {
        self.chosen_queue = (self.chosen_queue as isize + step).rem_euclid(self.queues.len().max(1) as isize) as usize;
        self.list_from_top();
    }

    pub fn sort_by(&mut self, sort: Sort) {
        self.sort = sort;
        self.list_from_top();
    }

    /// Changes to `listing`, or from it back to the tags.
    pub fn toggle_listing(&mut self, listing: Listing) {
        self.listing = if self.listing == listing { Listing::Tags } else { listing };
        self.list_from_top();
    }

    /// Among the tags, it changes to the processes with those that have gone.
    pub fn toggle_gone(&mut self) {
        self.with_gone = !self.with_gone || self.listing == Listing::Tags;
        if self.listing == Listing::Tags {
            self.listing = Listing::Processes;
        }
        self.list();
    }

    fn list_from_top(&mut self) {
        self.selected = None;
        self.list();
    }
}
