//! Columns of text.

use anstyle::Style;
use shmq_text::escape::Escaped;
use unicode_width::UnicodeWidthStr;

use crate::screen::{HEADING, PLAIN, number, paint};

/// Escaped text with a style.
pub struct Cell(String, Style);

pub fn cell(text: impl AsRef<[u8]>, style: Style) -> Cell {
    Cell(Escaped(text.as_ref()).to_string(), style)
}

/// A number that has `style` unless it is 0.
pub fn count(value: u64, style: Style) -> Cell {
    cell(number(value), if value == 0 { PLAIN } else { style })
}

/// Lays out `rows` under `headings`. A heading that begins with `>` has its column aligned right.
pub fn render<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [Cell; N]>) -> String {
    let first = headings.map(|heading| cell(heading.trim_start_matches('>'), HEADING));
    let rows: Vec<_> = [first].into_iter().chain(rows).collect();
    let widths: [_; N] = std::array::from_fn(|column| rows.iter().map(|row| row[column].0.width()).max().unwrap_or(0));
    let mut out = String::new();
    for row in &rows {
        for (column, Cell(text, style)) in row.iter().enumerate() {
            let padding = " ".repeat(widths[column] - text.width());
            let text = paint(text, *style);
            out += &if headings[column].starts_with('>') { padding + &text } else { text + &padding };
            out += "  ";
        }
        out.truncate(out.trim_end_matches(' ').len());
        out.push('\n');
    }
    out
}
