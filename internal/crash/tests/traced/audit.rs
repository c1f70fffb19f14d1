//! Holds what comes out of a queue against the journal.

use shmq_core::{Consumer, Entry, Limit, Record};
use shmq_crash::journal::Journal;

pub struct Audit<'a> {
    journal: &'a Journal,
    /// For each append, how many of its records have come.
    arrived: Vec<u32>,
    /// The appends that have not come whole yet.
    awaited: Vec<usize>,
    /// The appends in the order in which they came.
    sequence: Vec<usize>,
}

impl<'a> Audit<'a> {
    /// Starts the journal afresh.
    pub fn new(journal: &'a Journal) -> Self {
        journal.clear();
        Self { journal, arrived: Vec::new(), awaited: Vec::new(), sequence: Vec::new() }
    }

    fn note_new_appends(&mut self) {
        let begun = self.journal.appends().len();
        self.awaited.extend(self.arrived.len()..begun);
        self.arrived.resize(begun, 0);
    }

    fn see(&mut self, record: Record<'_>) {
        let origin = record.origin();
        let (number, place) = self.journal.identify(record.message()).unwrap_or_else(|| panic!("torn: {origin:?}"));
        self.note_new_appends();
        assert_eq!(place, self.arrived[number], "a record of append {number} came twice or out of turn");
        let caller = self.journal.appends()[number].caller();
        assert_eq!((origin.pid(), origin.tid()), caller, "append {number} came under another's pid or tid");
        self.arrived[number] += 1;
        self.sequence.push(number);
    }

    /// Drains the queue without waiting. Every append that had returned must have come by then.
    pub fn drain(&mut self, consumer: &mut Consumer) {
        let now = self.journal.tick();
        let limit = Limit::default().before(consumer.mark().unwrap());
        loop {
            let batch = consumer.take(limit).unwrap();
            if batch.is_empty() {
                break;
            }
            for entry in &batch {
                match entry {
                    Entry::Record(record) => self.see(record),
                    Entry::Loss(loss) => panic!("a loss was reported: {loss:?}"),
                }
            }
            batch.ack();
        }
        self.note_new_appends();
        let appends = self.journal.appends();
        self.awaited.retain(|&number| self.arrived[number] == 0 || self.arrived[number] < appends[number].records());
        for &number in &self.awaited {
            let is_due = appends[number].returned_at().is_some_and(|tick| tick < now);
            assert!(!is_due, "append {number}, by {:?}, was accepted and has not come", appends[number].caller());
        }
    }

    /// Whether append `number` has come.
    pub fn has_come(&self, number: usize) -> bool {
        self.arrived[number] != 0
    }

    /// After the last drain: checks that no append came in part, or after one that began later
    /// than it returned.
    pub fn finish(&self) {
        assert!(self.awaited.iter().all(|&number| !self.has_come(number)), "a part of a batch came");
        let mut latest_begun = 0;
        for &number in &self.sequence {
            let append = &self.journal.appends()[number];
            assert!(append.returned_at().is_none_or(|tick| tick > latest_begun), "append {number} was overtaken");
            latest_begun = latest_begun.max(append.begun_at());
        }
    }
}
