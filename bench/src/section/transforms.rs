//! What labels and redaction cost a JSON file, with shmqd draining a queue that was filled beforehand.

use crate::logging::audit::Audit;
use crate::logging::corpus::Corpus;
use crate::logging::logger::{Inlet, launch_shmqd};
use crate::machine::cores::{Cores, Placement};
use crate::machine::scratch::{Scratch, ready_page_cache};
use crate::record::scramble;
use crate::report::{Goal, Table, ratio};
use crate::run::{Run, Site, name, print};
use crate::trial::backlog::Growth;
use anyhow::Result;
use clap::ValueEnum;
use shmq_core::Options;
use std::time::Instant;

const LINES: usize = 1_800_000;
/// The lines of one producer that follow each other.
const RUN_LENGTH: usize = 1000;
const LINES_A_TOKEN: usize = 100;
const LABELS: [(&str, &str); 2] = [("host", "web-1"), ("env", "prod")];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Setting {
    NoTransforms,
    TwoFields,
    OnePattern,
}

impl Setting {
    /// Its keys in the queue's table.
    fn keys(self) -> String {
        match self {
            Self::NoTransforms => String::new(),
            Self::TwoFields => LABELS.map(|(key, value)| format!("fields.{key} = {value:?}")).join("\n"),
            Self::OnePattern => r"redact.patterns = ['token=(\S+)']".into(),
        }
    }
}

/// The corpus with a token, made from the line's number, at the end of some lines.
fn with_tokens(corpus: &Corpus, token: impl Fn(usize) -> String) -> Corpus {
    let mut corpus = corpus.clone();
    for (number, line) in corpus.logs.iter_mut().flatten().enumerate().step_by(LINES_A_TOKEN) {
        *line += &format!(" token={}", token(number));
    }
    corpus
}

/// Makes the queue, and returns how many lines each producer has put there.
fn fill_queue(scratch: &Scratch, corpus: &Corpus) -> Result<Vec<u64>> {
    let logs = &corpus.logs;
    let lines_each = LINES.div_ceil(logs.len());
    // Frames and the ends of blocks take room too.
    let bytes = logs.iter().flat_map(|log| log.iter().cycle().take(lines_each)).map(|line| line.len() + 32);
    let inlet = Inlet::create_queue(scratch, &Options::new().size(bytes.sum::<usize>() as u64 * 3 / 2))?;
    let mut clients = (0..logs.len()).map(|producer| inlet.connect(producer)).collect::<Result<Vec<_>>>()?;
    for first in (0..lines_each).step_by(RUN_LENGTH) {
        for (client, log) in clients.iter_mut().zip(logs) {
            (first..lines_each).take(RUN_LENGTH).try_for_each(|number| client.send(&log[number % log.len()]))?;
        }
    }
    Ok(vec![lines_each as u64; logs.len()])
}

fn lines_a_second(site: &Site, setting: Setting) -> Result<f64> {
    let plain = with_tokens(&site.corpus, |number| format!("{:016x}", scramble(number as u64)));
    let masked = with_tokens(&site.corpus, |_| "[redacted]".into());
    let scratch = Scratch::new()?;
    let sent = fill_queue(&scratch, &plain)?;

    let folder = site.folder()?;
    let queue = scratch.join("queue");
    let output = folder.path().join("log");
    let configuration = format!(
        "[queue.bench]
        path = {queue:?}
        sink = [{{ type = 'file', path = {output:?}, format = 'json' }}]
        {}",
        setting.keys()
    );
    ready_page_cache(folder.path(), 640 << 20)?;
    let mut daemon = launch_shmqd(&site.built("shmqd")?, &scratch, &configuration, Cores::new(Placement::Pinned)?)?;
    let growth = Growth::watch(&mut daemon, &output, Instant::now())?.since_first_write();
    let audit = match setting {
        Setting::NoTransforms => Audit::new(&plain, true),
        Setting::TwoFields => Audit::new(&plain, true).with_labels(&LABELS),
        Setting::OnePattern => Audit::new(&masked, true),
    };
    growth.rate(audit, &mut daemon, &sent)
}

pub fn measure(run: &mut Run) {
    let outcomes = run.take_turns("transforms", Setting::value_variants(), 7, |site, setting| {
        Ok(lines_a_second(site, setting)? / 1e6)
    });
    let caption = format!(
        "Millions of lines a second from a full queue into a JSON file, on one core. {}. One in {LINES_A_TOKEN} is \
         given a token.",
        run.site.corpus.describe()
    );
    let mut table = Table::new("Transforms", &caption, ["Setting", "Rate"]);
    for setting in outcomes.contenders() {
        table.row(name(setting), [outcomes.figures(setting)]);
    }
    print(&table);

    let share = |setting| ratio(outcomes.median(setting), outcomes.median(Setting::NoTransforms));
    run.targets.judge("A JSON file: two fields ÷ no transforms", Goal::AtLeast(0.9), share(Setting::TwoFields));
    run.targets.judge("A JSON file: one pattern ÷ no transforms", Goal::AtLeast(0.667), share(Setting::OnePattern));
}
