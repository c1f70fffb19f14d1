//! The project's own targets, beside what was measured.

use super::series::{Estimate, NOTHING, figure};
use super::table::Table;
use std::fmt;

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

    fn is_left_open_by(self, median: Estimate) -> bool {
        median.is_disturbed || median.is_scattered && self.met_by(median.low) != self.met_by(median.high)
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
    pub fn new(processor: &str, narrowed: bool) -> Self {
        let caption = format!(
            "Ratios are between medians of this run, on {processor}. A result is *unreliable* if the host disturbed \
             a figure beneath it, or if one is so scattered that its repetitions allow either result."
        );
        Self { table: Table::new("Targets", &caption, ["Measure", "Target", "Measured", "Result"]), narrowed }
    }

    pub fn judge(&mut self, what: impl ToString, goal: Goal, value: Option<Estimate>) {
        self.judge_any(what, &[(goal, value)]);
    }

    /// A target that any one of several ways meets.
    pub fn judge_any(&mut self, what: impl ToString, ways: &[(Goal, Option<Estimate>)]) {
        if self.narrowed && ways.iter().all(|(_, value)| value.is_none()) {
            return;
        }
        let goals: Vec<_> = ways.iter().map(|(goal, _)| goal.to_string()).collect();
        let values: Vec<_> =
            ways.iter().map(|(_, value)| value.map_or(NOTHING.into(), |median| figure(median.value))).collect();
        self.table.row(what, [goals.join(" or "), values.join(", "), verdict(ways)]);
    }

    pub fn table(&self) -> &Table {
        &self.table
    }
}

fn verdict(ways: &[(Goal, Option<Estimate>)]) -> String {
    let measured = ways.iter().filter_map(|&(goal, median)| Some((goal, median?)));
    let met: Vec<_> = measured.clone().filter(|(goal, median)| goal.met_by(median.value)).collect();
    let is_open = |(goal, median): (Goal, Estimate)| goal.is_left_open_by(median);
    let (result, is_unreliable) = if !met.is_empty() {
        ("met", met.into_iter().all(is_open))
    } else if ways.iter().any(|(_, median)| median.is_none()) {
        ("**not measured**", false)
    } else {
        ("**missed**", measured.into_iter().any(is_open))
    };
    format!("{result}{}", if is_unreliable { ", unreliable" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Series, ratio};

    #[test]
    fn a_target_is_missed_only_when_every_way_was_measured() {
        let way = |value: Option<f64>| (Goal::AtLeast(2.0), value.map(Estimate::exactly));
        assert_eq!(verdict(&[way(None), way(Some(3.0))]), "met");
        assert_eq!(verdict(&[way(None), way(Some(1.0))]), "**not measured**");
        assert_eq!(verdict(&[way(Some(1.0)), way(Some(1.0))]), "**missed**");
    }

    #[test]
    fn scatter_makes_a_result_unreliable_only_if_it_reaches_across_the_goal() {
        let scattered = ratio(Some(Estimate::exactly(8.0)), Series::from_iter([1.0, 2.0, 4.0]).median());
        let results = [2.0, 3.0, 5.0, 9.0].map(|goal| verdict(&[(Goal::AtLeast(goal), scattered)]));
        assert_eq!(results, ["met", "met, unreliable", "**missed**, unreliable", "**missed**"]);
        let disturbed = Series::from_iter([8.0]).with_disturbed(1).median();
        assert_eq!(verdict(&[(Goal::AtLeast(2.0), disturbed)]), "met, unreliable");
    }

    #[test]
    fn a_value_on_the_line_meets_all_but_a_strict_goal() {
        assert!(Goal::AtLeast(1.0).met_by(1.0) && !Goal::AtLeast(1.0).met_by(0.99));
        assert!(Goal::AtMost(1.0).met_by(1.0) && !Goal::AtMost(1.0).met_by(1.01));
        assert!(Goal::Below(1.0).met_by(0.99) && !Goal::Below(1.0).met_by(1.0));
    }
}
