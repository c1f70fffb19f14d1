//! Drawing the live view at any size. As the terminal shrinks, the graph gives way first.

use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::symbols::shade;
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, Borders, LineGauge, Paragraph, RenderDirection, Row, Sparkline, Table, TableState, Wrap,
};
use shmq_program::escape::Escaped;
use shmq_program::value::show_size;

use super::board::{Board, Sort, Watched};
use crate::figures::{Figures, sink_style};
use crate::screen::{self, BAD, FAINT, GOOD, HAS_COLOUR, PLAIN, age, number};
use crate::survey::no_queues;

const KEYS: &str = "q quit   sort by: r rate  d drops  b backlog   Tab next queue   ↑↓ scroll";

fn styled(style: anstyle::Style) -> Style {
    match style {
        _ if !*HAS_COLOUR => Style::new(),
        GOOD => Color::Green.into(),
        screen::DOUBTFUL => Color::Yellow.into(),
        BAD => Color::Red.into(),
        FAINT => Style::new().dim(),
        _ => Style::new(),
    }
}

fn span(text: impl AsRef<[u8]>, style: anstyle::Style) -> Span<'static> {
    Span::styled(Escaped(text.as_ref()).to_string(), styled(style))
}

/// Six characters at most, below a thousand million million: `99,999`, `123k`, `12.3M`.
fn brief(value: u64) -> String {
    let unit =
        ["k", "M", "G", "T"].into_iter().zip(1..).map(|(name, power)| (name, value as f64 / 1000_f64.powi(power)));
    match unit.clone().find(|&(_, scaled)| scaled < 999.5).or(unit.last()) {
        Some((name, scaled)) if value >= 100_000 => format!("{scaled:.*}{name}", usize::from(scaled < 99.95)),
        _ => number(value),
    }
}

fn figure(value: u64, style: anstyle::Style) -> Line<'static> {
    span(brief(value), if value == 0 { PLAIN } else { style }).into_right_aligned_line()
}

/// A width of 0 marks the column that takes what is left. It is aligned left, as is the last one.
/// Columns beyond `room` are left out, since a squeezed figure would lose its first digits.
fn table<'a>(columns: &[(&'a str, u16)], room: u16, rows: impl Iterator<Item = Row<'a>>) -> Table<'a> {
    let heading = |(at, &(name, width)): (usize, &(&'a str, u16))| match Line::from(name) {
        line if width == 0 || at + 1 == columns.len() => line,
        line => line.right_aligned(),
    };
    let widths = columns.iter().scan(room.saturating_add(1), |left, &(_, width)| {
        let (least, constraint) = if width == 0 { (8, Constraint::Min(8)) } else { (width, Length(width)) };
        *left = left.checked_sub(least + 1)?;
        Some(constraint)
    });
    Table::new(rows, widths).header(Row::new(columns.iter().enumerate().map(heading)).style(Style::new().reversed()))
}

pub fn draw(frame: &mut Frame, board: &mut Board, interval: Duration) {
    let [body, keys] = Layout::vertical([Fill(1), Length(1)]).areas(frame.area());
    frame.render_widget(span(KEYS, FAINT), keys);
    let message = |text: String| Paragraph::new(span(text, PLAIN)).wrap(Wrap { trim: true });
    let Some(watched) = board.queues.get(board.chosen) else { return frame.render_widget(message(no_queues()), body) };

    let listed = (board.queues.len() + 1).min(usize::from(body.height / 4).max(2)) as u16;
    let [list, body] = Layout::vertical([Length(listed), Fill(1)]).areas(body);
    frame.render_stateful_widget(queues(board, list.width), list, &mut TableState::new().with_selected(board.chosen));
    let frame_of_queue = Block::new().borders(Borders::TOP).title(span(format!("{} ", watched.reading.name()), PLAIN));
    frame.render_widget(&frame_of_queue, body);
    let (body, queue) = match (frame_of_queue.inner(body), watched.reading.figures()) {
        (body, Ok(queue)) => (body, queue),
        (body, Err(error)) => return frame.render_widget(message(error.to_string()), body),
    };

    let summary = summary(queue);
    let graph_height = if body.height < 14 { 0 } else { (body.height / 4).clamp(4, 9) };
    let sinks_height = if queue.sinks.is_empty() { 0 } else { (queue.sinks.len() as u16 + 1).min(body.height / 3) };
    let heights = [Length(1), Length(summary.len() as u16), Length(sinks_height), Length(graph_height), Fill(1)];
    let [gauge, totals, sink_rows, graph, rows] = Layout::vertical(heights).areas(body);
    frame.render_widget(sinks(queue, sink_rows.width), sink_rows);
    frame.render_widget(fill_gauge(queue), gauge);
    frame.render_widget(Paragraph::new(summary), totals);
    draw_history(frame, graph, watched, interval);
    board.scrolled = board.scrolled.min(queue.producers.len().saturating_sub(rows.height.saturating_sub(1).into()));
    frame.render_widget(producers(watched, board.sort, board.scrolled, rows.width), rows);
}

fn queues(board: &Board, room: u16) -> Table<'_> {
    let rows = board.queues.iter().map(|watched| {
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

fn fill_gauge(queue: &Figures) -> LineGauge<'static> {
    let (used, capacity) = (show_size(queue.used_bytes), show_size(queue.capacity_bytes));
    LineGauge::default()
        .ratio(queue.fill())
        .label(format!("{:27}", format!("fill {used} of {capacity}")))
        .filled_symbol(shade::FULL)
        .unfilled_symbol(shade::LIGHT)
        .filled_style(styled(queue.fill_style()))
        .unfilled_style(styled(FAINT))
}

fn summary(queue: &Figures) -> Vec<Line<'static>> {
    let total =
        |name, value, style| span(format!("{name} {}   ", brief(value)), if value == 0 { PLAIN } else { style });
    let totals = Line::from(vec![
        total("appended", queue.appended, PLAIN),
        total("delivered", queue.delivered, PLAIN),
        total("dropped", queue.dropped, BAD),
        total("damaged", queue.damaged, BAD),
        span(format!("oldest {}", queue.oldest_age_seconds.map_or("-".into(), age)), PLAIN),
    ]);
    let errors =
        queue.consumer_errors.iter().take(3).map(|error| span(format!("{}: {error}", queue.error_label()), BAD).into());
    [totals].into_iter().chain(errors).collect()
}

fn sinks(queue: &Figures, room: u16) -> Table<'static> {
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

fn draw_history(frame: &mut Frame, area: Rect, watched: &Watched, interval: Duration) {
    let history = watched.history.iter().take(area.width.into());
    // The graph multiplies by its height, and a damaged counter may be anything.
    let rates: Vec<u64> = history.map(|rates| rates.appended.min(1 << 40)).collect();
    let (peak, reach) = (rates.iter().copied().max().unwrap_or(0), age(interval.as_secs_f64() * f64::from(area.width)));
    let title = Block::new().borders(Borders::TOP).title(format!("in/s over {reach}, peak {} ", brief(peak)));
    frame.render_widget(
        Sparkline::default().block(title).data(rates).direction(RenderDirection::RightToLeft).style(styled(GOOD)),
        area,
    );
}

fn producers(watched: &Watched, sort: Sort, scrolled: usize, room: u16) -> Table<'static> {
    let state_of = |producer| watched.reading.figures().map_or("", |queue| queue.state_of(producer));
    let rows = watched.producers(sort).into_iter().skip(scrolled).map(|(producer, rates)| {
        let cells = [
            Line::from(producer.origin.pid().to_string()).right_aligned(),
            span(producer.origin.tag(), PLAIN).into(),
            figure(rates.appended, PLAIN),
            figure(rates.dropped, BAD),
            figure(producer.appended, PLAIN),
            figure(producer.dropped, BAD),
            figure(producer.pending, PLAIN),
            state_of(producer).into(),
        ];
        Row::new(cells).style(styled(if producer.alive { PLAIN } else { FAINT }))
    });
    let heading = |key, marked: &'static str| if key == sort { marked } else { marked.trim_start_matches('▼') };
    let columns = [
        ("PID", 7),
        ("TAG", 0),
        (heading(Sort::Rate, "▼IN/S"), 7),
        (heading(Sort::Drops, "▼DROP/S"), 7),
        ("APPENDED", 9),
        ("DROPPED", 8),
        (heading(Sort::Backlog, "▼BACKLOG"), 8),
        ("STATE", 5),
    ];
    table(&columns, room, rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_figures_stay_short() {
        let values = [0, 99_999, 100_000, 999_499, 999_500, 12_340_000, 99_960_000, 5_000_000_000_000];
        assert_eq!(values.map(brief), ["0", "99,999", "100k", "999k", "1.0M", "12.3M", "100M", "5.0T"]);
    }
}
