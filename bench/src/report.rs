//! Figures, and the Markdown that shows them.

use std::fmt;

const NOTHING: &str = "–";

/// The repetitions of one measurement.
#[derive(Clone, Default)]
pub struct Series(Vec<f64>);

impl Series {
    pub fn median(&self) -> Option<f64> {
        let upper = self.0.get(self.0.len() / 2)?;
        Some(upper.midpoint(self.0[(self.0.len() - 1) / 2]))
    }
}

impl FromIterator<f64> for Series {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

/// The median, and half of the range as a share of it.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(median) = self.median() else {
            return f.write_str(NOTHING);
        };
        f.write_str(&figure(median))?;
        match self.0[..] {
            [least, .., most] if median > 0.0 => write!(f, " ±{:.0}%", (most - least) / median * 50.0),
            _ => Ok(()),
        }
    }
}

/// Three significant digits, and at most five decimals.
pub fn figure(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let decimals = (2.0 - value.log10().floor()).clamp(0.0, 5.0) as usize;
    format!("{value:.decimals$}")
}

/// The ratio of two figures, if both were measured.
pub fn ratio(numerator: Option<f64>, denominator: Option<f64>) -> Option<f64> {
    Some(numerator? / denominator?)
}

pub struct Table {
    title: String,
    caption: String,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: &str, caption: &str, columns: impl IntoIterator<Item = impl ToString>) -> Self {
        let header = columns.into_iter().map(|column| column.to_string()).collect();
        Self { title: title.into(), caption: caption.into(), rows: vec![header] }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }

    pub fn row(&mut self, label: impl ToString, cells: impl IntoIterator<Item = impl ToString>) {
        let cells = cells.into_iter().map(|cell| cell.to_string());
        self.rows.push([label.to_string()].into_iter().chain(cells).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "## {}\n\n{}\n", self.title, self.caption)?;
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
        let widths: Vec<_> = (0..self.rows[0].len()).map(width).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            for (cell, width) in row.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    Below(f64),
}

impl Goal {
    fn met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(goal) => value >= goal,
            Self::AtMost(goal) => value <= goal,
            Self::Below(goal) => value < goal,
        }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(goal) => write!(f, "≥ {goal}"),
            Self::AtMost(goal) => write!(f, "≤ {goal}"),
            Self::Below(goal) => write!(f, "< {goal}"),
        }
    }
}

/// The last table: each target beside what was measured.
pub struct Targets {
    table: Table,
    /// In a run narrowed to some cells, the targets of the others are left out.
    narrowed: bool,
}

impl Targets {
    pub fn new(narrowed: bool) -> Self {
        let caption = "Ratios are between medians of this run.";
        Self { table: Table::new("Targets", caption, ["Measure", "Target", "Measured", "Result"]), narrowed }
    }

    pub fn judge(&mut self, what: impl ToString, goal: Goal, value: Option<f64>) {
        self.judge_any(what, &[(goal, value)]);
    }

    /// A target that any one of several ways meets.
    pub fn judge_any(&mut self, what: impl ToString, ways: &[(Goal, Option<f64>)]) {
        if self.narrowed && ways.iter().all(|(_, value)| value.is_none()) {
            return;
        }
        let goals: Vec<_> = ways.iter().map(|(goal, _)| goal.to_string()).collect();
        let values: Vec<_> = ways.iter().map(|(_, value)| value.map_or(NOTHING.into(), figure)).collect();
        self.table.row(what, [goals.join(" or "), values.join(", "), verdict(ways).into()]);
    }

    pub fn table(&self) -> &Table {
        &self.table
    }
}

fn verdict(ways: &[(Goal, Option<f64>)]) -> &'static str {
    if ways.iter().any(|&(goal, value)| value.is_some_and(|value| goal.met_by(value))) {
        "met"
    } else if ways.iter().any(|(_, value)| value.is_none()) {
        "**not measured**"
    } else {
        "**missed**"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_shows_its_median_and_half_its_range() {
        assert_eq!(Series::default().to_string(), "–");
        assert_eq!(Series::from_iter([11.0, 9.0, 10.0]).to_string(), "10.0 ±10%");
        assert_eq!(Series::from_iter([11.0, 20.0, 9.0, 10.0]).median(), Some(10.5));
    }

    #[test]
    fn a_target_is_missed_only_when_every_way_was_measured() {
        let way = |value| (Goal::AtLeast(2.0), value);
        assert_eq!(verdict(&[way(None), way(Some(3.0))]), "met");
        assert_eq!(verdict(&[way(None), way(Some(1.0))]), "**not measured**");
        assert_eq!(verdict(&[way(Some(1.0)), way(Some(1.0))]), "**missed**");
    }

    #[test]
    fn a_value_on_the_line_meets_all_but_a_strict_goal() {
        assert!(Goal::AtLeast(1.0).met_by(1.0) && !Goal::AtLeast(1.0).met_by(0.99));
        assert!(Goal::AtMost(1.0).met_by(1.0) && !Goal::AtMost(1.0).met_by(1.01));
        assert!(Goal::Below(1.0).met_by(0.99) && !Goal::Below(1.0).met_by(1.0));
    }
}
