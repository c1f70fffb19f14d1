//! Producer processes send log lines through a daemon into a file.

use super::window::{Window, stage};
use crate::logging::audit::Audit;
use crate::logging::corpus::Corpus;
use crate::logging::logger::{
    Inlet, Route, Tuning, start_configured_shmqd, start_rsyslog, start_shmqd, start_shmqd_with,
};
use crate::machine::cores::Cores;
use crate::machine::crew::{Crew, park};
use crate::machine::program::Program;
use crate::machine::scratch::Scratch;
use crate::machine::shared::{Counters, Gauge, prefault};
use crate::run::Site;
use anyhow::Result;
use shmq_core::Options;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tempfile::TempDir;

/// A running daemon with its inlet and its file. Fields are dropped in order: the daemon first.
pub struct Stream {
    pub daemon: Program,
    pub inlet: Inlet,
    pub output: PathBuf,
    json: bool,
    _folders: (Scratch, TempDir),
}

impl Stream {
    /// Starts rsyslog, or else shmqd on a queue with the default options.
    pub fn start(site: &Site, route: Route, tuning: Tuning, cores: Cores) -> Result<Self> {
        let scratch = Scratch::new()?;
        let folder = site.folder()?;
        let output = folder.path().join("log");
        let json = route == Route::ShmqdJson;
        let (daemon, inlet) = if route == Route::Rsyslog {
            start_rsyslog(&scratch, &output, tuning, cores)?
        } else {
            let inlet = Inlet::create_queue(&scratch, &Options::new())?;
            (start_shmqd(&site.built("shmqd")?, &scratch, &output, if json { "json" } else { "text" }, cores)?, inlet)
        };
        Ok(Self { daemon, inlet, output, json, _folders: (scratch, folder) })
    }

    /// Starts shmqd with a text file and another sink, which is given by its keys.
    pub fn start_beside(site: &Site, other_sink: &str, cores: Cores) -> Result<Self> {
        let scratch = Scratch::new()?;
        let folder = site.folder()?;
        let output = folder.path().join("log");
        let inlet = Inlet::create_queue(&scratch, &Options::new())?;
        let sinks = [other_sink.into(), format!("type = 'file'\npath = {output:?}")];
        let daemon = start_configured_shmqd(&site.built("shmqd")?, &scratch, folder.path(), &sinks, cores)?;
        Ok(Self { daemon, inlet, output, json: false, _folders: (scratch, folder) })
    }

    /// Starts shmqd with a text file and further options.
    pub fn start_with_options(site: &Site, options: &[&str], cores: Cores) -> Result<Self> {
        let scratch = Scratch::new()?;
        let folder = site.folder()?;
        let output = folder.path().join("log");
        let inlet = Inlet::create_queue(&scratch, &Options::new())?;
        let daemon = start_shmqd_with(&site.built("shmqd")?, &scratch, &output, options, cores)?;
        Ok(Self { daemon, inlet, output, json: false, _folders: (scratch, folder) })
    }

    pub fn ends_with(&self, text: &str) -> Result<bool> {
        let mut end = vec![0; text.len()];
        File::open(&self.output)?.read_exact_at(&mut end, self.written().saturating_sub(text.len() as u64))?;
        Ok(end == text.as_bytes())
    }

    /// The bytes written so far. rsyslog creates its file with the first line.
    pub fn written(&self) -> u64 {
        self.output.metadata().map_or(0, |metadata| metadata.len())
    }

    /// Lines a second that reach the file while every producer sends flat out.
    pub fn flood(&mut self, corpus: &Corpus, cores: Cores, window: Duration) -> Result<f64> {
        let (window, sent) = flood(&self.inlet, corpus, cores, window, |_| Ok(self.written()))?;
        self.daemon.wait_for("its file", |_| Ok(self.output.exists()))?;
        let lines =
            Audit::new(corpus, self.json).follow(&mut self.daemon, &self.output, &sent, window.from..window.to)?;
        Ok(lines as f64 / window.seconds)
    }
}

/// Has a producer for each log send flat out. Returns a window of `count`, which is told the lines
/// sent so far, and how many each producer sent in all.
pub fn flood(
    inlet: &Inlet,
    corpus: &Corpus,
    cores: Cores,
    window: Duration,
    count: impl Fn(u64) -> Result<u64>,
) -> Result<(Window, Vec<u64>)> {
    let producers = corpus.logs.len();
    let stage = Gauge::new()?;
    let steps = Gauge::new()?;
    let sent = Counters::new(producers)?;
    let mut crew = Crew::default();
    for (producer, log) in corpus.logs.iter().enumerate() {
        crew.fork(&cores.producers, || {
            let mut client = inlet.connect(producer)?;
            prefault()?;
            steps.advance();
            stage.sleep_until(stage::WARM_UP);
            for (lines, line) in (1..).zip(log.iter().cycle()).take_while(|_| stage.get() < stage::STOP) {
                client.send(line)?;
                sent[producer].store(lines, Relaxed);
            }
            steps.advance();
            park()
        })?;
    }
    crew.wait_for("the producers to attach", || steps.get() as usize == producers)?;
    stage.advance();
    let so_far = || sent.iter().map(|lines| lines.load(Relaxed));
    let window = Window::measure(&stage, window, || count(so_far().sum()))?;
    crew.wait_for("the producers to stop", || steps.get() as usize == 2 * producers)?;
    Ok((window, so_far().collect()))
}
