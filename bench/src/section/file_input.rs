//! Lines from several files into one file: shmqd's file input beside rsyslog's `imfile`.

use crate::logging::audit::Audit;
use crate::logging::corpus::Corpus;
use crate::logging::logger::{TAG, Tuning, launch_rsyslog, launch_shmqd, rsyslog_ruleset};
use crate::machine::cores::Cores;
use crate::machine::program::Program;
use crate::machine::scratch::{Scratch, ready_page_cache};
use crate::report::{Goal, Table, ratio};
use crate::run::{Run, Site, name, print};
use crate::trial::backlog::Growth;
use anyhow::Result;
use clap::ValueEnum;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;
use tempfile::TempDir;

const LINES: usize = 1_800_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Reader {
    ShmqdFile,
    RsyslogImfile,
}

/// A file for each log of the corpus, which repeats that log.
struct Inputs {
    folder: TempDir,
    paths: Vec<PathBuf>,
    lines_each: usize,
}

impl Inputs {
    fn write(folder: TempDir, corpus: &Corpus) -> Result<Self> {
        let lines_each = LINES.div_ceil(corpus.logs.len());
        let mut paths = Vec::new();
        for (number, log) in corpus.logs.iter().enumerate() {
            let path = folder.path().join(format!("{TAG}{number}"));
            let mut file = BufWriter::new(File::create_new(&path)?);
            log.iter().cycle().take(lines_each).try_for_each(|line| writeln!(file, "{line}"))?;
            // Or the kernel would write it back during a trial.
            file.into_inner()?.sync_all()?;
            paths.push(path);
        }
        Ok(Self { folder, paths, lines_each })
    }
}

fn shmqd(site: &Site, inputs: &Inputs, scratch: &Scratch, output: &Path, cores: Cores) -> Result<Program> {
    let state_dir = output.with_file_name("state");
    let queue = scratch.join("queue");
    let pattern = inputs.folder.path().join("*");
    let configuration = format!(
        "state_dir = {state_dir:?}
        [queue.bench]
        path = {queue:?}
        input = [{{ type = 'file', paths = [{pattern:?}], start = 'beginning' }}]
        sink = [{{ type = 'file', path = {output:?}, format = 'text' }}]"
    );
    launch_shmqd(&site.built("shmqd")?, scratch, &configuration, cores)
}

fn rsyslog(inputs: &Inputs, scratch: &Scratch, output: &Path, cores: Cores) -> Result<Program> {
    let input =
        |(number, path)| format!(r#"input(type="imfile" File={path:?} Tag="{TAG}{number}[0]:" ruleset="lines")"#);
    let rules = format!(
        r#"global(workDirectory={:?})
        module(load="imfile" mode="inotify")
        {}
        {}"#,
        output.with_file_name(""),
        Vec::from_iter(inputs.paths.iter().enumerate().map(input)).join("\n"),
        rsyslog_ruleset(output, Tuning::Rate)
    );
    launch_rsyslog(scratch, &rules, cores)
}

fn lines_a_second(site: &Site, reader: Reader, inputs: &Inputs, cores: Cores) -> Result<f64> {
    let scratch = Scratch::new()?;
    let folder = site.folder()?;
    let output = folder.path().join("log");
    ready_page_cache(folder.path(), 512 << 20)?;
    let audit = Audit::new(&site.corpus, false);
    let started = Instant::now();
    let (mut daemon, audit) = match reader {
        Reader::ShmqdFile => {
            let fields = inputs.paths.iter().map(|path| format!(" log.file.path={}", path.display()));
            (shmqd(site, inputs, &scratch, &output, cores)?, audit.with_fields_of_each(fields.collect()))
        }
        Reader::RsyslogImfile => (rsyslog(inputs, &scratch, &output, cores)?, audit),
    };
    let sent = vec![inputs.lines_each as u64; inputs.paths.len()];
    Growth::watch(&mut daemon, &output, started)?.rate(audit, &mut daemon, &sent)
}

pub fn measure(run: &mut Run) {
    let readers = run.chosen(Reader::value_variants());
    if readers.is_empty() {
        return;
    }
    let written = run.site.folder().and_then(|folder| Inputs::write(folder, &run.site.corpus));
    let Some(inputs) = run.attempt("writing the files to read", written) else { return };
    let caption = format!("Millions of lines a second. {}, each into a file of its own.", run.site.corpus.describe());
    let columns = ["Placement".into()].into_iter().chain(readers.iter().copied().map(name));
    let mut table = Table::new("Files into a file", &caption, columns);
    for placement in run.placements() {
        let source = if run.site.corpus.is_real() { "real" } else { "generated" };
        let label = format!("File input, {source} lines, {}", name(placement));
        let outcomes = run.take_turns(&label, &readers, 3, |site, reader| {
            Ok(lines_a_second(site, reader, &inputs, Cores::new(placement)?)? / 1e6)
        });
        table.row(name(placement), readers.iter().map(|&reader| outcomes.figures(reader)));
        let lead = ratio(outcomes.median(Reader::ShmqdFile), outcomes.median(Reader::RsyslogImfile));
        run.targets.judge(format!("{label}: shmqd ÷ rsyslog's imfile"), Goal::AtLeast(10.0), lead);
    }
    print(&table);
}
