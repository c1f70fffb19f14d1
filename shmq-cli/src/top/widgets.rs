//! Text, figures and tables, which show a figure whole or not at all.

use ratatui::layout::Constraint::{self, Length};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Row, Table};
use shmq_text::escape::Escaped;

use crate::screen::{self, BAD, FAINT, GOOD, HAS_COLOUR, PLAIN, number};

pub fn styled(style: anstyle::Style) -> Style {
    match style {
        _ if !*HAS_COLOUR => Style::new(),
        GOOD => Color::Green.into(),
        screen::DOUBTFUL => Color::Yellow.into(),
        BAD => Color::Red.into(),
        FAINT => Style::new().dim(),
        _ => Style::new(),
    }
}

pub fn span(text: impl AsRef<[u8]>, style: anstyle::Style) -> Span<'static> {
    Span::styled(Escaped(text.as_ref()).to_string(), styled(style))
}

/// Six characters at most, below a thousand million million: `99,999`, `123k`, `12.3M`.
pub fn brief(value: u64) -> String {
    let unit =
        ["k", "M", "G", "T"].into_iter().zip(1..).map(|(name, power)| (name, value as f64 / 1000_f64.powi(power)));
    match unit.clone().find(|&(_, scaled)| scaled < 999.5).or(unit.last()) {
        Some((name, scaled)) if value >= 100_000 => format!("{scaled:.*}{name}", usize::from(scaled < 99.95)),
        _ => number(value),
    }
}

pub fn figure(value: u64, style: anstyle::Style) -> Line<'static> {
    span(brief(value), if value == 0 { PLAIN } else { style }).into_right_aligned_line()
}

/// A width of 0 marks the column that takes what is left. It is aligned left, as is the last one.
/// Columns beyond `room` are left out, since a squeezed figure would lose its first digits.
pub fn table<'a>(columns: &[(&'a str, u16)], room: u16, rows: impl Iterator<Item = Row<'a>>) -> Table<'a> {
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

/// As many of `items` as fit whole into `room`, two spaces apart.
pub fn fitting(items: impl IntoIterator<Item = Span<'static>>, room: u16) -> Line<'static> {
    let mut line = Line::default();
    for item in items {
        if line.width() + item.width() > room.into() {
            break;
        }
        line.spans.extend([item, Span::raw("  ")]);
    }
    line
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
