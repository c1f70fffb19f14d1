//! The headline figures as an SVG of bars.
//!
//! A page's theme need not be the one that `prefers-color-scheme` tells an image, so there is no
//! background, and every colour is a middle tone that reads on white and on black.

use super::series::{Estimate, Series, figure};
use std::fmt;

const GREY: &str = "#737d87";
const BLUE: &str = "#2f81f7";

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 410;
const LABEL_WIDTH: usize = 135;
const LONGEST_BAR: f64 = 205.0;
const HEADING_HEIGHT: usize = 44;
const BAR_PITCH: usize = 21;
const PANEL_GAP: usize = 20;
const FOOTER_HEIGHT: usize = 32;

struct Bar {
    label: String,
    is_ours: bool,
    median: Estimate,
}

/// Bars on one linear scale from zero.
pub struct Panel {
    title: String,
    unit: String,
    bars: Vec<Bar>,
}

impl Panel {
    pub fn new(title: impl ToString, unit: &str) -> Self {
        Self { title: title.to_string(), unit: unit.into(), bars: Vec::new() }
    }

    pub fn ours(self, label: &str, series: Series) -> Self {
        self.bar(label, true, series)
    }

    pub fn peer(self, label: &str, series: Series) -> Self {
        self.bar(label, false, series)
    }

    /// What was not measured gets no bar.
    fn bar(mut self, label: &str, is_ours: bool, series: Series) -> Self {
        self.bars.extend(series.median().map(|median| Bar { label: label.into(), is_ours, median }));
        self
    }

    fn height(&self) -> usize {
        HEADING_HEIGHT + self.bars.len() * BAR_PITCH + PANEL_GAP
    }

    fn draw(&self, left: usize, top: usize, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, r#"<g transform="translate({left} {top})">"#)?;
        writeln!(f, r#"<text y="16" font-size="15" font-weight="600">{}</text>"#, escaped(&self.title))?;
        writeln!(f, r#"<text y="34" font-size="12">{}</text>"#, escaped(&self.unit))?;
        let longest = self.bars.iter().map(|bar| bar.median.value).fold(f64::MIN_POSITIVE, f64::max);
        for (index, Bar { label, is_ours, median }) in self.bars.iter().enumerate() {
            let top = HEADING_HEIGHT + index * BAR_PITCH;
            let baseline = top + 12;
            let length = (median.value / longest * LONGEST_BAR).max(1.0);
            let colour = if *is_ours { BLUE } else { GREY };
            let value = if median.value < 0.001 { "&lt; 0.001".into() } else { figure(median.value) };
            let end = LABEL_WIDTH as f64 + length + 6.0;
            let mark = if median.is_reliable() { "" } else { "*" };
            writeln!(f, r#"<text y="{baseline}" fill="{colour}">{}</text>"#, escaped(label))?;
            writeln!(f, r#"<rect x="{LABEL_WIDTH}" y="{top}" width="{length:.1}" height="15" fill="{colour}"/>"#)?;
            writeln!(f, r#"<text x="{end:.1}" y="{baseline}" fill="{colour}">{value}{mark}</text>"#)?;
        }
        writeln!(f, "</g>")
    }
}

pub struct Chart {
    processor: String,
    panels: Vec<Panel>,
}

impl Chart {
    pub fn new(processor: &str) -> Self {
        Self { processor: processor.into(), panels: Vec::new() }
    }

    pub fn add(&mut self, panel: Panel) {
        if !panel.bars.is_empty() {
            self.panels.push(panel);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.panels.is_empty()
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row_height = |row: &[Panel]| row.iter().map(Panel::height).max().unwrap_or(0);
        let width = COLUMNS * PANEL_WIDTH;
        let height = self.panels.chunks(COLUMNS).map(row_height).sum::<usize>() + FOOTER_HEIGHT;
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="{GREY}">"#
        )?;
        writeln!(f, "<title>shmq beside its peers</title>")?;
        let mut top = 0;
        for row in self.panels.chunks(COLUMNS) {
            for (column, panel) in row.iter().enumerate() {
                panel.draw(column * PANEL_WIDTH, top, f)?;
            }
            top += row_height(row);
        }
        let footer = format!("Medians of one run on {}, pinned.", escaped(&self.processor));
        writeln!(f, r#"<text y="{}" font-size="12">{footer}</text>"#, top + 8)?;
        if self.panels.iter().flat_map(|panel| &panel.bars).any(|bar| !bar.median.is_reliable()) {
            let note = "* Unreliable: its repetitions disagreed, or the host disturbed them.";
            writeln!(f, r#"<text y="{}" font-size="12">{note}</text>"#, top + 25)?;
        }
        writeln!(f, "</svg>")
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_to_scale_and_only_what_was_measured_is_drawn() {
        let mut chart = Chart::new("R&D <1>");
        chart.add(Panel::new("Unmeasured", "").ours("shmq", Series::default()));
        assert!(chart.is_empty());
        let panel = Panel::new("Rate", "").ours("shmq", Series::from_iter([10.0])).peer("absent", Series::default());
        chart.add(panel.peer("erratic", Series::from_iter([1.0, 2.0, 9.0])));
        let svg = chart.to_string();
        for wanted in [r#"width="205.0""#, r#"width="41.0""#, ">10.0<", ">2.00*<", "* Unreliable", "R&amp;D &lt;1>"] {
            assert!(svg.contains(wanted), "{wanted} is not in {svg}");
        }
        assert!(!svg.contains("absent"));
    }
}
