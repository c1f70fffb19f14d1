//! How the figures by tag and by level are shown to people.

use std::cmp::Reverse;

use shmq_figures::traffic::{TagFigures, Traffic};
use shmq_text::escape::Escaped;
use shmq_text::value::show_size;

use crate::screen::{BAD, FAINT, PLAIN};
use crate::table::{self, cell, count};

/// `stat` has this many tags for their recent figures, and up to as many more for their totals.
const SHOWN: usize = 10;

/// What stands for `tag`, or if it is empty for all that has none. No tag can pass for that.
pub fn label(tag: &[u8]) -> String {
    match tag.trim_ascii_start() {
        _ if tag.is_empty() => "(other)".into(),
        [b'(', ..] => format!("\"{}\"", Escaped(tag)),
        _ => Escaped(tag).to_string(),
    }
}

/// The tables of `stat`, each after an empty line. There are none if no tag is known.
pub fn tables(traffic: &Traffic) -> String {
    if traffic.named().is_empty() {
        return String::new();
    }
    let tags = busiest(traffic).into_iter().map(|tag| {
        [
            cell(label(&tag.tag), if tag.tag.is_empty() { FAINT } else { PLAIN }),
            count(tag.recent, PLAIN),
            count(tag.appended, PLAIN),
            cell(show_size(tag.bytes), PLAIN),
            count(tag.dropped, BAD),
            count(tag.pending, PLAIN),
        ]
    });
    let levels = traffic.by_level.iter().filter(|level| level.appended != 0).map(|level| {
        [
            level.level.map_or(cell("(unknown)", FAINT), |name| cell(name, PLAIN)),
            count(level.appended, PLAIN),
            cell(show_size(level.bytes), PLAIN),
            count(level.pending, PLAIN),
        ]
    });
    format!(
        "\n{}\n{}",
        table::render(["TAG", ">RECENT", ">APPENDED", ">BYTES", ">DROPPED", ">BACKLOG"], tags),
        table::render(["LEVEL", ">APPENDED", ">BYTES", ">BACKLOG"], levels),
    )
}

/// The tags that are worth a row, and then the sum of all the others unless it is nothing.
fn busiest(traffic: &Traffic) -> Vec<TagFigures> {
    let named = traffic.named();
    let mut rest: Vec<_> = named.iter().skip(SHOWN).collect();
    rest.sort_by_key(|tag| Reverse(tag.attempts()));
    let mut other = TagFigures::default();
    for tag in rest.iter().copied().skip(SHOWN).chain(traffic.by_tag.last()) {
        other.appended = other.appended.saturating_add(tag.appended);
        other.bytes = other.bytes.saturating_add(tag.bytes);
        other.dropped = other.dropped.saturating_add(tag.dropped);
        other.pending = other.pending.saturating_add(tag.pending);
        other.recent = other.recent.saturating_add(tag.recent);
    }
    let shown = named.iter().take(SHOWN).chain(rest.into_iter().take(SHOWN)).cloned();
    shown.chain((other.attempts() != 0).then_some(other)).collect()
}
