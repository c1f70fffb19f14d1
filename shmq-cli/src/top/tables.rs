//! The live view's tables.

use ratatui::style::Style;
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

use super::rows::{self, Listing, Sort};
use super::state::State;
use super::widgets::{figure, span, styled, table};
use crate::figures::{Figures, sink_style};
use crate::screen::{BAD, FAINT, PLAIN};
use crate::traffic::label;

pub fn queues(state: &State, room: u16) -> Table<'_> {
    let rows = state.queues.iter().map(|watched| {
        let name = Line::from(span(watched.reading.name(), PLAIN));
        let Ok(queue) = watched.reading.figures() else { return Row::new([name]).style(styled(BAD)) };
        let (rates, (consumer, style)) = (watched.rates(), queue.consumer_state());
        Row::new([
            name,
            span(format!("{:.0}%", queue.fill() * 100.0), queue.fill_style()).into_right_aligned_line(),
            figure(rates.appended, PLAIN),
            figure(rates.delivered, PLAIN),
            figure(rates.dropped, BAD),
            figure(queue.pending, PLAIN),
            span(consumer, style).into(),
        ])
    });
    let columns =
        [("QUEUE", 0), ("FILL", 4), ("IN/S", 7), ("OUT/S", 7), ("DROP/S", 7), ("BACKLOG", 8), ("CONSUMER", 20)];
    table(&columns, room.saturating_sub(2), rows).highlight_symbol("> ")
}

pub fn sinks(queue: &Figures, room: u16) -> Table<'static> {
    let rows = queue.sinks.iter().map(|sink| {
        Row::new([
            span(&sink.name, PLAIN).into(),
            figure(sink.backlog, PLAIN),
            figure(sink.delivered, PLAIN),
            figure(sink.rejected, BAD),
            figure(sink.missed, BAD),
            span(sink.state.name(), sink_style(sink)).into(),
        ])
    });
    table(&[("SINK", 0), ("BACKLOG", 8), ("DELIVERED", 9), ("REJECTED", 8), ("MISSED", 7), ("STATE", 7)], room, rows)
}

/// The tags, the processes or the threads of `queue`.
pub fn listing(state: &State, queue: &Figures, room: u16) -> Table<'static> {
    let heading = |key, marked: &'static str| if key == state.sort { marked } else { marked.trim_start_matches('▼') };
    let rates = [(heading(Sort::Rate, "▼IN/S"), 6), (heading(Sort::Drops, "▼DROP/S"), 7)];
    let totals = [("APPENDED", 8), ("DROPPED", 7), (heading(Sort::Backlog, "▼BACKLOG"), 8)];
    let columns = match state.listing {
        Listing::Tags => [&[("TAG", 0)][..], &rates, &[("BYTES/S", 7)], &totals, &[("PID", 12)]].concat(),
        Listing::Processes => {
            [&[("PID", 7), ("TAG", 0)][..], &rates, &totals, &[("THREADS", 7), ("STATE", 8)]].concat()
        }
        Listing::Threads => [&[("PID", 7), ("TID", 7), ("TAG", 0)][..], &rates, &totals, &[("STATE", 8)]].concat(),
    };
    let rows = state.rows.iter().map(|row| {
        let is_gone = state.listing != Listing::Tags && row.alive.is_empty();
        let cells = columns.iter().map(|(heading, _)| cell(heading.trim_start_matches('▼'), row, state.listing, queue));
        Row::new(cells).style(styled(if is_gone { FAINT } else { PLAIN }))
    });
    table(&columns, room.saturating_sub(2), rows).highlight_symbol("> ").row_highlight_style(Style::new().bold())
}

/// What `row` has under `heading`.
fn cell(heading: &str, row: &rows::Row, listing: Listing, queue: &Figures) -> Line<'static> {
    match heading {
        "TAG" if listing == Listing::Tags => label(&row.subject.tag).into(),
        "TAG" => span(&row.subject.tag, PLAIN).into(),
        "PID" if listing == Listing::Tags => live_pids(row).into(),
        "PID" => Line::from(row.subject.pid.to_string()).right_aligned(),
        "TID" => Line::from(row.subject.tid.to_string()).right_aligned(),
        "IN/S" => figure(row.rates.appended, PLAIN),
        "DROP/S" => figure(row.rates.dropped, BAD),
        "BYTES/S" => figure(row.rates.bytes, PLAIN),
        "APPENDED" => figure(row.appended, PLAIN),
        "DROPPED" => figure(row.dropped, BAD),
        "BACKLOG" => figure(row.pending, PLAIN),
        "THREADS" => figure(row.alive.len() as u64, PLAIN),
        _ => {
            let (state, style) = queue.state_of(!row.alive.is_empty(), row.exit);
            span(state, if style == BAD { BAD } else { PLAIN }).into()
        }
    }
}

/// `4711`, `4711 +2` for three processes, or `-` for none.
fn live_pids(row: &rows::Row) -> String {
    let mut pids = row.alive.clone();
    pids.sort_unstable();
    pids.dedup();
    match &pids[..] {
        [] => "-".into(),
        [only] => only.to_string(),
        [first, others @ ..] => format!("{first} +{}", others.len()),
    }
}
