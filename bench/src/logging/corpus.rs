//! The log lines that producers send.

use crate::record::scramble;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;

/// A log for each producer. No log and no line is empty.
#[derive(Clone)]
pub struct Corpus {
    pub logs: Vec<Vec<String>>,
    real: bool,
}

impl Corpus {
    /// The `*.log` files of a folder, without their line ends.
    pub fn read(folder: &Path) -> Result<Self> {
        let entries = fs::read_dir(folder).with_context(|| format!("cannot read the folder {}", folder.display()))?;
        let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
        paths.sort();
        let mut logs = Vec::new();
        for path in paths {
            let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
            logs.push(text.lines().filter(|line| !line.is_empty()).map(String::from).collect::<Vec<_>>());
        }
        logs.retain(|log| !log.is_empty());
        ensure!(!logs.is_empty(), "{} has no *.log file with a line in it; give a folder that has", folder.display());
        Ok(Self { logs, real: true })
    }

    /// Six logs in the manner of a web server's.
    pub fn generate() -> Self {
        let line = |number: u64| {
            let noise = scramble(number);
            let [host, depth, milliseconds, ..] = noise.to_le_bytes();
            let path = "/archive".repeat(usize::from(depth % 14));
            format!("10.0.0.{host} \"GET {path}/{noise:x}.html HTTP/1.1\" 200 answered in {milliseconds} ms")
        };
        Self {
            logs: (0..6).map(|log| (0..2000).map(|number| line(log * 2000 + number)).collect()).collect(),
            real: false,
        }
    }

    pub fn is_real(&self) -> bool {
        self.real
    }

    pub fn describe(&self) -> String {
        let lines = self.logs.iter().flatten();
        let count = lines.clone().count();
        let bytes = lines.map(String::len).sum::<usize>();
        let source = if self.real { "real lines" } else { "**generated** lines (give `LOGS=DIR` for real ones)" };
        format!("{} producers repeat {count} {source}, of {} bytes on average", self.logs.len(), bytes / count)
    }
}
