//! Drawing the live view at any size. As the terminal shrinks, the graph gives way first, and then the latest lines.

use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::symbols::shade;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, LineGauge, Paragraph, RenderDirection, Sparkline, TableState, Wrap};
use shmq_core::Level;
use shmq_text::value::show_size;

use super::latest::Latest;
use super::line_reader::{Found, LatestLine};
use super::rows::Listing;
use super::state::State;
use super::tables;
use super::watched::Watched;
use super::widgets::{brief, fitting, span, styled};
use crate::figures::Figures;
use crate::screen::{BAD, DOUBTFUL, FAINT, GOOD, PLAIN, age};
use crate::survey::no_queues;
use crate::traffic::label;

pub fn draw(frame: &mut Frame, state: &mut State, interval: Duration) {
    let [body, key_row] = Layout::vertical([Fill(1), Length(1)]).areas(frame.area());
    frame.render_widget(keys(state, key_row.width), key_row);
    let message = |text: String| Paragraph::new(span(text, PLAIN)).wrap(Wrap { trim: true });
    let Some(watched) = state.queues.get(state.chosen_queue) else {
        return frame.render_widget(message(no_queues()), body);
    };

    let listed = (state.queues.len() + 1).min(usize::from(body.height / 4).max(2)) as u16;
    let [list, body] = Layout::vertical([Length(listed), Fill(1)]).areas(body);
    let mut chosen = TableState::new().with_selected(state.chosen_queue);
    frame.render_stateful_widget(tables::queues(state, list.width), list, &mut chosen);
    let frame_of_queue = Block::new().borders(Borders::TOP).title(span(format!("{} ", watched.reading.name()), PLAIN));
    frame.render_widget(&frame_of_queue, body);
    let (body, queue) = match (frame_of_queue.inner(body), watched.reading.figures()) {
        (body, Ok(queue)) => (body, queue),
        (body, Err(error)) => return frame.render_widget(message(error.to_string()), body),
    };

    let summary = summary(watched, queue, body);
    let has_sinks = !queue.sinks.is_empty() && body.height >= 10;
    let sinks_height = if has_sinks { (queue.sinks.len() as u16 + 1).min(body.height / 4) } else { 0 };
    let heights = [Length(1), Length(summary.len() as u16), Length(sinks_height), Fill(1)];
    let [gauge, totals, sink_rows, rest] = Layout::vertical(heights).areas(body);
    frame.render_widget(fill_gauge(queue), gauge);
    frame.render_widget(Paragraph::new(summary), totals);
    frame.render_widget(tables::sinks(queue, sink_rows.width), sink_rows);

    let [graph, rows, lines] = split_body(rest, state.rows.len());
    draw_graph(frame, graph, watched, interval);
    if let Some(latest) = &state.latest {
        draw_latest(frame, lines, latest);
    }
    if state.is_counting && state.listing == Listing::Tags {
        return frame.render_widget(Paragraph::new(span("counting the backlog…", FAINT)), rows);
    }
    let hidden_rows = state.rows.len().saturating_sub(rows.height.saturating_sub(1).into());
    let mut chosen = TableState::new().with_offset(state.scrolled.min(hidden_rows)).with_selected(state.chosen_row());
    frame.render_stateful_widget(tables::listing(state, queue, rows.width), rows, &mut chosen);
    state.scrolled = chosen.offset();
}

/// The places of the graph, of a list of `rows` rows, and of the latest lines.
fn split_body(area: Rect, rows: usize) -> [Rect; 3] {
    let graph = if area.height < 14 { 0 } else { (area.height / 5).clamp(3, 7) };
    let left = area.height - graph;
    let most = if left < 7 { left } else { left.div_ceil(2) };
    let list = (rows.max(3) + 1).min(most.into()) as u16;
    let list = if left - list < 2 { left } else { list };
    Layout::vertical([Length(graph), Length(list), Fill(1)]).areas(area)
}

fn keys(state: &State, room: u16) -> Line<'static> {
    let processes = if state.listing == Listing::Processes { "p tags" } else { "p processes" };
    let threads = if state.listing == Listing::Threads { "t tags" } else { "t threads" };
    let gone = if state.with_gone && state.listing != Listing::Tags { "g hide gone" } else { "g show gone" };
    let keys = ["q quit", "↑↓ choose", "Tab queue", "r/d/b sort", processes, threads, gone];
    fitting(keys.map(|key| span(key, FAINT)), room)
}

fn fill_gauge(queue: &Figures) -> LineGauge<'static> {
    let used = show_size(queue.used_bytes);
    let capacity = show_size(queue.capacity_bytes);
    LineGauge::default()
        .ratio(queue.fill())
        .label(format!("{:27}", format!("fill {used} of {capacity}")))
        .filled_symbol(shade::FULL)
        .unfilled_symbol(shade::LIGHT)
        .filled_style(styled(queue.fill_style()))
        .unfilled_style(styled(FAINT))
}

/// The totals, the levels and the errors. A low `area` has fewer of them.
fn summary(watched: &Watched, queue: &Figures, area: Rect) -> Vec<Line<'static>> {
    let total = |name, value, style| span(format!("{name} {}", brief(value)), if value == 0 { PLAIN } else { style });
    let totals = [
        total("appended", queue.appended, PLAIN),
        total("delivered", queue.delivered, PLAIN),
        total("dropped", queue.dropped, BAD),
        total("damaged", queue.damaged, BAD),
        span(format!("oldest {}", queue.oldest_age_seconds.map_or("-".into(), age)), PLAIN),
    ];
    let mut lines = vec![fitting(totals, area.width)];
    if area.height >= 10 {
        lines.extend(levels(watched, queue, area.width));
    }
    let errors = queue.consumer_errors.iter().take(usize::from(area.height / 5).clamp(1, 3));
    lines.extend(errors.map(|error| span(format!("{}: {error}", queue.error_label()), BAD).into()));
    lines
}

fn level_style(level: Option<Level>) -> anstyle::Style {
    match level {
        Some(level) if level <= Level::Error => BAD,
        Some(Level::Warning) => DOUBTFUL,
        _ => PLAIN,
    }
}

/// `error 12  info 1,520 +905/s`. Where not all fit, the busiest come first.
fn levels(watched: &Watched, queue: &Figures, room: u16) -> Option<Line<'static>> {
    let mut items = Vec::new();
    for (index, level) in queue.traffic.by_level.iter().enumerate().filter(|(_, level)| level.appended != 0) {
        let Some(name) = level.level else { continue };
        let rate = watched.level_rates.get(index).copied().unwrap_or(0);
        let rise = if rate == 0 { String::new() } else { format!(" +{}/s", brief(rate)) };
        let style = level_style(Level::from_syslog(index as u8));
        items.push(((rate, level.appended), span(format!("{name} {}{rise}", brief(level.appended)), style)));
    }
    if items.iter().map(|(_, item)| item.width() + 2).sum::<usize>() > usize::from(room) + 2 {
        items.sort_by_key(|&(figures, _)| std::cmp::Reverse(figures));
    }
    (!items.is_empty()).then(|| fitting(items.into_iter().map(|(_, item)| item), room))
}

fn draw_graph(frame: &mut Frame, area: Rect, watched: &Watched, interval: Duration) {
    let history = watched.rate_history.iter().take(area.width.into());
    // The graph multiplies by its height, and a damaged counter may be anything.
    let rates: Vec<u64> = history.map(|rates| rates.appended.min(1 << 40)).collect();
    let peak = rates.iter().copied().max().unwrap_or(0);
    let reach = age(interval.as_secs_f64() * f64::from(area.width));
    let title = Block::new().borders(Borders::TOP).title(format!("in/s over {reach}, peak {} ", brief(peak)));
    frame.render_widget(
        Sparkline::default().block(title).data(rates).direction(RenderDirection::RightToLeft).style(styled(GOOD)),
        area,
    );
}

fn draw_latest(frame: &mut Frame, area: Rect, latest: &Latest) {
    let whose = if latest.tag.is_empty() { "all tags".into() } else { label(&latest.tag) };
    let title = Block::new().borders(Borders::TOP).title(format!("latest lines of {whose} "));
    frame.render_widget(&title, area);
    let area = title.inner(area);
    let Found { lines, remark } = &latest.found;
    let remark = remark.as_deref().filter(|_| area.height > 1 || lines.is_empty());
    let room = usize::from(area.height).saturating_sub(remark.iter().len());
    let line = |LatestLine { time, level, text }: &LatestLine| {
        let level = span(format!(" {} ", level.name().to_ascii_uppercase()), level_style(Some(*level)));
        Line::from(vec![span(time, FAINT), level, Span::raw(text.clone())])
    };
    let lines = lines.iter().skip(lines.len().saturating_sub(room)).map(line);
    let lines: Vec<_> = lines.chain(remark.map(|remark| span(remark, FAINT).into())).collect();
    frame.render_widget(Paragraph::new(lines), area);
}
