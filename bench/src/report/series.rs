//! The repetitions of a measurement, and how far their median can be trusted.

use std::fmt;

pub(super) const NOTHING: &str = "–";
/// The largest half range, as a share of the median, that a reliable figure has.
const WIDEST_SPREAD: f64 = 0.25;
/// From so many repetitions on, one at each end is left out of the range: it cannot move the median far.
const ENOUGH_TO_TRIM: usize = 5;

pub const LEGEND: &str = "A figure is a median, with half of the range of its repetitions; of five or more, \
    the highest and the lowest are left out. It is *unreliable* if that is over 25%, or if the host \
    disturbed half of them.";

#[derive(Clone, Default)]
pub struct Series {
    sorted: Vec<f64>,
    /// How many repetitions the host disturbed.
    disturbed: usize,
}

/// A median, or a ratio of medians, and the range that the repetitions leave for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub(super) low: f64,
    pub(super) high: f64,
    pub(super) is_scattered: bool,
    pub(super) is_disturbed: bool,
}

impl Estimate {
    pub fn exactly(value: f64) -> Self {
        Self { value, low: value, high: value, is_scattered: false, is_disturbed: false }
    }

    pub(super) fn is_reliable(&self) -> bool {
        !self.is_scattered && !self.is_disturbed
    }

    fn half_range(&self) -> f64 {
        (self.high - self.low) / 2.0
    }
}

impl Series {
    pub fn with_disturbed(self, disturbed: usize) -> Self {
        Self { disturbed, ..self }
    }

    pub fn median(&self) -> Option<Estimate> {
        let count = self.sorted.len();
        let value = self.sorted.get(count / 2)?.midpoint(self.sorted[(count - 1) / 2]);
        let trimmed = usize::from(count >= ENOUGH_TO_TRIM);
        let low = self.sorted[trimmed];
        let high = self.sorted[count - 1 - trimmed];
        let is_scattered = (high - low) / 2.0 > WIDEST_SPREAD * value;
        Some(Estimate { value, low, high, is_scattered, is_disturbed: 2 * self.disturbed >= count })
    }
}

impl FromIterator<f64> for Series {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut sorted: Vec<_> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        Self { sorted, disturbed: 0 }
    }
}

impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(median) = self.median() else {
            return f.write_str(NOTHING);
        };
        f.write_str(&figure(median.value))?;
        if !median.is_reliable() {
            f.write_str(" unreliable")
        } else if self.sorted.len() > 1 && median.value > 0.0 {
            write!(f, " ±{:.0}%", median.half_range() / median.value * 100.0)
        } else {
            Ok(())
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
pub fn ratio(numerator: Option<Estimate>, denominator: Option<Estimate>) -> Option<Estimate> {
    let above = numerator?;
    let below = denominator?;
    Some(Estimate {
        value: above.value / below.value,
        low: above.low / below.high,
        high: above.high / below.low,
        is_scattered: above.is_scattered || below.is_scattered,
        is_disturbed: above.is_disturbed || below.is_disturbed,
    })
}

/// The highest of some figures, if all were measured.
pub fn highest(figures: impl IntoIterator<Item = Option<Estimate>>) -> Option<Estimate> {
    figures.into_iter().collect::<Option<Vec<_>>>()?.into_iter().max_by(|one, other| one.value.total_cmp(&other.value))
}

/// The lowest of some figures, if all were measured.
pub fn lowest(figures: impl IntoIterator<Item = Option<Estimate>>) -> Option<Estimate> {
    figures.into_iter().collect::<Option<Vec<_>>>()?.into_iter().min_by(|one, other| one.value.total_cmp(&other.value))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(values: &[f64]) -> String {
        Series::from_iter(values.iter().copied()).to_string()
    }

    #[test]
    fn a_series_shows_its_median_and_half_its_range() {
        assert_eq!(shown(&[]), "–");
        assert_eq!(shown(&[0.0, 0.0]), "0");
        assert_eq!(shown(&[11.0, 9.0, 10.0]), "10.0 ±10%");
        assert_eq!(shown(&[11.0, 12.0, 9.0, 10.0]), "10.5 ±14%");
    }

    #[test]
    fn one_stray_repetition_of_five_is_borne_but_two_are_not() {
        assert_eq!(shown(&[11.0, 9.0, 10.0, 1.0, 11.0]), "10.0 ±10%");
        assert_eq!(shown(&[11.0, 1.0, 10.0, 1.0, 11.0]), "10.0 unreliable");
        assert_eq!(shown(&[0.00005, 0.00004, 0.3]), "0.00005 unreliable");
        assert_eq!(shown(&[0.0, 0.0, 0.3]), "0 unreliable");
    }

    #[test]
    fn repetitions_that_agree_are_unreliable_if_half_were_disturbed() {
        let shown = |disturbed| Series::from_iter([10.0; 4]).with_disturbed(disturbed).to_string();
        assert_eq!([1, 2].map(shown), ["10.0 ±0%", "10.0 unreliable"]);
    }

    #[test]
    fn the_best_of_some_figures_needs_them_all() {
        let [one, two] = [1.0, 2.0].map(|value| Some(Estimate::exactly(value)));
        assert_eq!([highest([one, two]), lowest([one, two]), highest([one, None])], [two, one, None]);
    }
}
