//! Figures, and the Markdown and the chart that show them.

mod chart;
mod series;
mod table;
mod targets;

pub use chart::{Chart, Panel};
pub use series::{Estimate, LEGEND, Series, figure, highest, lowest, ratio};
pub use table::Table;
pub use targets::{Goal, Targets};
