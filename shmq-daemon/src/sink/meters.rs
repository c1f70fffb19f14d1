//! The meters of one queue's sinks, and their rows in its file.

use std::collections::BTreeMap;
use std::sync::Arc;

use shmq_core::Queue;
use shmq_figures::sink_table::{Figure, MAX_ROWS, Text};

use super::meter::{Meter, sink_id, subject};
use super::status_board::StatusBoard;

#[derive(Default)]
pub struct Meters {
    /// Those of sinks that have left the configuration too, by id.
    known: BTreeMap<u64, Arc<Meter>>,
    board: Option<Arc<StatusBoard>>,
    has_had_file: bool,
    /// Whether the first file had an earlier daemon's rows.
    pub has_resumed: bool,
}

impl Meters {
    pub fn of(&mut self, name: &str) -> Arc<Meter> {
        let meter = self.of_id(sink_id(name));
        meter.rename(name);
        meter
    }

    /// For a sink that may be known by its relay's name alone.
    pub fn of_id(&mut self, id: u64) -> Arc<Meter> {
        Arc::clone(self.known.entry(id).or_insert_with(|| Meter::with_id(id, &format!("unknown {id:016x}"))))
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Meter>> {
        self.known.values()
    }

    pub fn board(&self) -> Option<&StatusBoard> {
        self.board.as_deref()
    }

    /// Has the next [`publish`](Self::publish) go to `queue`. Meters go on from the rows of the first such file.
    pub fn move_to(&mut self, name: &str, queue: &Queue, sinks: usize) -> Result<(), String> {
        let board = Arc::new(StatusBoard::open(name, queue, sinks)?);
        self.board = Some(Arc::clone(&board));
        if !std::mem::replace(&mut self.has_had_file, true) {
            for (index, row) in board.rows().enumerate().filter(|(_, row)| row.get(Figure::Id) != 0) {
                let id = row.get(Figure::Id);
                let meter = self.known.entry(id).or_insert_with(|| Meter::with_id(id, &row.text(Text::Name)));
                let lost = meter.resume(row);
                self.has_resumed = true;
                meter.attach(&board, index, index, true);
                if lost > 0 {
                    meter.open_gap(lost);
                    let subject = subject(name, &row.text(Text::Name));
                    tracing::error!(
                        "{subject}: {lost} records waited in removed files when shmqd was killed, and are lost"
                    );
                }
            }
        }
        Ok(())
    }

    /// Lets go of the queue's file. Losses are kept for the next.
    pub fn leave_file(&mut self) {
        self.board = None;
        self.known.values().for_each(|meter| meter.detach());
    }

    /// Shows `configured` in this order. Other sinks follow as removed while they have a buffer or a recent loss.
    pub fn publish(&mut self, name: &str, queue: &Queue, configured: Vec<Arc<Meter>>) -> Result<(), String> {
        // A buffer that is still being closed holds its meter too.
        self.known.retain(|_, meter| {
            Arc::strong_count(meter) > 1 || meter.backlog().path.exists() || meter.has_lost_recently()
        });
        let mut shown: Vec<_> = configured.iter().map(|meter| (meter, false)).collect();
        let is_removed = |meter: &&Arc<Meter>| configured.iter().all(|other| other.id != meter.id);
        shown.extend(self.known.values().filter(is_removed).map(|meter| (meter, true)));
        shown.truncate(MAX_ROWS);

        let board = match self.board.as_ref().filter(|board| board.rows().count() >= shown.len()) {
            Some(board) => Arc::clone(board),
            None => Arc::new(StatusBoard::open(name, queue, shown.len())?),
        };
        board.keep_only(shown.iter().map(|(meter, _)| meter.id).collect());
        for (order, (meter, is_removed)) in shown.into_iter().enumerate() {
            if let Some(row) = board.row_for(meter.id) {
                meter.attach(&board, row, order, is_removed);
            }
        }
        self.board = Some(board);
        Ok(())
    }
}
