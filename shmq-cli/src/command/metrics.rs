//! `shmq metrics`.

use anyhow::Result;
use clap::Args;

use super::options::Selection;
use crate::figures::Figures;
use crate::screen::print;
use crate::survey::Survey;

const EXAMPLE: &str = "\
Example, for node_exporter's textfile collector:
  shmq metrics > shmq.prom.new && mv shmq.prom.new shmq.prom";

/// Print the queues' figures in Prometheus's text format
#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Metrics {
    #[command(flatten)]
    pub selection: Selection,

    /// Add series for each live producer
    #[arg(long)]
    producers: bool,
}

impl Metrics {
    pub fn run(&self) -> Result<()> {
        let survey = Survey::take(&self.selection.queues, Figures::with_traffic);
        let samples =
            survey.readings.iter().map(|reading| (reading.name(), reading.figures().ok().map(|queue| &queue.sample)));
        print(&shmq_figures::metrics::render(&samples.collect::<Vec<_>>(), self.producers))?;
        Ok(survey.conclude()?)
    }
}
