//! `shmq ls`.

use anyhow::Result;
use clap::Args;

use super::options::Selection;
use crate::figures::Figures;
use crate::screen::{BAD, PLAIN, age, note, print, print_json};
use crate::survey::{Reading, Survey, no_queues};
use crate::table::{self, Cell, cell, count};

/// List queues with their fill, backlog, drops, producers and consumer
#[derive(Args)]
#[command(after_help = "Examples:\n  shmq ls\n  shmq ls --json | jq -r '.[] | select(.dropped > 0) | .name'")]
pub struct Ls {
    #[command(flatten)]
    pub selection: Selection,

    /// Print a JSON list of what stat --json prints
    #[arg(long)]
    json: bool,
}

impl Ls {
    pub fn run(&self) -> Result<()> {
        let survey =
            Survey::take(&self.selection.queues, if self.json { Figures::with_traffic } else { Figures::read });
        if self.json {
            print_json(&survey.readings)?;
        } else if survey.readings.is_empty() {
            if survey.has_listed_all() {
                note(no_queues());
            }
        } else {
            let headings = ["QUEUE", ">SIZE", ">FILL", ">BACKLOG", ">OLDEST", ">DROPPED", ">PRODUCERS", "CONSUMER"];
            print(&table::render(headings, survey.readings.iter().map(row)))?;
        }
        Ok(survey.conclude()?)
    }
}

fn row(reading: &Reading) -> [Cell; 8] {
    let Ok(queue) = reading.figures() else {
        return [reading.name(), "?", "?", "?", "?", "?", "?", "?"].map(|text| cell(text, BAD));
    };
    let (consumer, style) = queue.consumer_state();
    [
        cell(&queue.name, PLAIN),
        cell(shmq_text::value::show_size(queue.size_bytes), PLAIN),
        cell(format!("{:.0}%", queue.fill() * 100.0), queue.fill_style()),
        count(queue.pending, PLAIN),
        cell(queue.oldest_age_seconds.map_or("-".into(), age), PLAIN),
        count(queue.dropped, BAD),
        cell(queue.alive_in_words(), PLAIN),
        cell(consumer, style),
    ]
}
