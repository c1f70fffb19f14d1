//! Comparing each sink's ledger with what has arrived and with its row in `shmq stat`.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

use crate::collector::Collector;
use crate::episode::{Episode, Sink};
use crate::ledger::Spans;
use crate::record::{Arrivals, Position, START, strand_of};
use crate::swarm::LIMITS;
use crate::totals::Totals;
use crate::transforms::Effect;

/// `5 records (3-6, 9)`
fn describe(numbers: &[u64]) -> String {
    const MAX_RUNS: usize = 6;
    let show = |run: &[u64]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let runs: Vec<_> = numbers.chunk_by(|one, next| one + 1 == *next).map(show).collect();
    let more = if runs.len() > MAX_RUNS { ", ..." } else { "" };
    format!("{} records ({}{more})", numbers.len(), runs[..runs.len().min(MAX_RUNS)].join(", "))
}

/// One sink's books at one moment.
struct Books<'a> {
    episode: &'a Episode<'a>,
    sink: &'a Sink,
    acknowledged: Position,
    missed: u64,
    rejected: u64,
    /// The backlog in a file that its row names.
    waiting: u64,
    streams: Vec<Arrivals>,
    arrived: HashSet<u64>,
}

impl<'a> Books<'a> {
    /// From `acknowledged` on, it reads in the direction in which records move,
    /// so that one that moves meanwhile is not overlooked.
    fn read(episode: &'a Episode<'a>, sink: &'a Sink, acknowledged: Position) -> Self {
        let (missed, rejected, waiting) = episode.row(sink).map_or((0, 0, 0), |row| {
            let has_file = row.relay.is_some_and(|relay| Path::new(&relay).exists());
            (row.missed, row.rejected, if has_file { row.backlog } else { 0 })
        });
        let streams = sink.destination.arrivals();
        let arrived = streams.iter().flat_map(|stream| &stream.numbers).copied().collect();
        Self { episode, sink, acknowledged, missed, rejected, waiting, streams, arrived }
    }

    fn absent(&self, spans: &Spans) -> Vec<u64> {
        spans.numbers(self.acknowledged).filter(|number| !self.arrived.contains(number)).collect()
    }

    fn check_balance(&self) -> Option<String> {
        let Self { missed, rejected, waiting, .. } = self;
        let absent = self.absent(&self.sink.ledger.owed);
        (absent.len() as u64 > waiting + missed + rejected).then(|| {
            format!(
                "lacks {}, but `stat` has {waiting} waiting, {missed} missed and {rejected} rejected",
                describe(&absent)
            )
        })
    }

    /// Nothing comes twice to a file, and the first arrivals of each strand are in order.
    fn check_order(&self) -> Vec<String> {
        let (mut repeated, mut overtaken) = (Vec::new(), Vec::new());
        let mut seen = HashSet::new();
        for stream in &self.streams {
            let mut highest = START;
            for &number in &stream.numbers {
                let highest = &mut highest[strand_of(number)];
                if !seen.insert(number) {
                    repeated.push(number);
                } else if number < *highest {
                    overtaken.push(number);
                }
                *highest = number.max(*highest);
            }
        }
        let mut findings = Vec::new();
        if !repeated.is_empty() && self.sink.destination.collector().is_none() {
            findings.push(format!("got {} twice", describe(&repeated)));
        }
        if !overtaken.is_empty() {
            findings.push(format!("got {} after later ones", describe(&overtaken)));
        }
        findings
    }

    /// A kill may cut a write short. The line stays torn only if the sink then need not finish that batch.
    fn check_garbled(&self) -> Option<String> {
        let Sink { destination, ledger, .. } = self.sink;
        let totals = self.episode.totals();
        let may_be_torn = destination.collector().is_none() && (ledger.was_removed || ledger.was_best_effort);
        let excused = if may_be_torn { totals.kills + totals.aborts + totals.restarts } else { 0 };
        let garbled: Vec<_> = self.streams.iter().flat_map(|stream| &stream.garbled).collect();
        (garbled.len() as u64 > excused)
            .then(|| format!("got {} garbled entries, such as: {:.200}", garbled.len(), garbled[0]))
    }

    /// Only best-effort sinks miss records, and only records that are at fault are rejected.
    fn check_losses(&self) -> Vec<String> {
        let Sink { destination, ledger, .. } = self.sink;
        let blamed = destination.collector().map(Collector::blamed).unwrap_or_default();
        let mut findings = Vec::new();
        let mut lost = self.absent(&ledger.guaranteed);
        lost.retain(|number| !blamed.contains(number));
        if !lost.is_empty() {
            findings.push(format!("never got {} from when it was not best-effort", describe(&lost)));
        }
        if self.missed > 0 && !ledger.was_best_effort {
            findings.push(format!("counts {} missed, and was never best-effort", self.missed));
        }
        if self.rejected > 0 && blamed.is_empty() {
            findings.push(format!("counts {} rejected, and no record was at fault", self.rejected));
        }
        findings
    }

    /// Only a daemon that ends or lacks resources in mid-batch may count a record as missed twice.
    fn check_overcount(&self) -> Option<String> {
        let totals = self.episode.totals();
        let is_exact = totals.kills + totals.restarts == 0 && !self.episode.plan.swarm.has_any(LIMITS);
        let absent = self.episode.sources[self.sink.queue].records().saturating_sub(self.arrived.len() as u64);
        (is_exact && self.missed > absent).then(|| format!("counts {} missed, but lacks only {absent}", self.missed))
    }

    /// Each arrival shows the transforms that were in force for all of its record's time in the queue.
    fn check_effects(&self, tally: &mut Totals) -> Vec<String> {
        let effects = &self.episode.effects[self.sink.queue];
        let mut wrong = HashMap::<_, Vec<u64>>::new();
        for &(number, look) in self.streams.iter().flat_map(|stream| &stream.looks) {
            for shown in look.effects() {
                if effects.demands(number, shown) {
                    tally.masked += u64::from(matches!(shown, Effect::MessageMasked(true) | Effect::FieldMasked(true)));
                    tally.labelled += u64::from(matches!(shown, Effect::Label(Some(_))));
                    tally.dated += u64::from(shown == Effect::Dated(true));
                } else if let Some(demanded) = effects.demanded_instead(number, shown) {
                    wrong.entry((shown, demanded)).or_default().push(number);
                }
            }
        }
        let report = |((shown, demanded), numbers): (_, Vec<u64>)| {
            format!("got {} with {shown:?}, not {demanded:?}", describe(&numbers))
        };
        wrong.into_iter().map(report).collect()
    }

    fn check_gap_reports(&self) -> Option<String> {
        let Sink { destination, ledger, .. } = self.sink;
        let is_due = ledger.was_best_effort && destination.takes_reports() && !self.episode.settings.is_legacy;
        let reported: u64 = self.streams.iter().map(|stream| stream.reported_missed).sum();
        let absent = self.absent(&ledger.owed);
        (is_due && absent.len() as u64 > reported + self.rejected + self.waiting)
            .then(|| format!("lacks {}, but was told of only {reported}", describe(&absent)))
    }
}

fn about(sink: &Sink, finding: &str) -> String {
    format!("{} {finding}", sink.destination.name())
}

/// What a served queue owes to sinks that it no longer has must be in sight.
pub fn removed_sinks<'a>(episode: &'a Episode<'a>) -> Vec<String> {
    let Episode { config, sinks, .. } = episode;
    let removed =
        sinks.iter().enumerate().filter(|(at, sink)| config.queues[sink.queue].is_enabled && !config.has(*at));
    let books = |sink: &'a Sink| Books::read(episode, sink, episode.sources[sink.queue].acknowledged());
    removed.filter_map(|(_, sink)| Some(about(sink, &books(sink).check_balance()?))).collect()
}

/// The saved transforms serve only writes that are unfinished.
fn leftovers(folder: &Path) -> Vec<String> {
    let check = |path: &Path| match path.extension() {
        _ if path.is_dir() => leftovers(path),
        Some(extension) if extension == "transforms" => vec![format!("{} is left after the stop", path.display())],
        _ => Vec::new(),
    };
    fs::read_dir(folder).unwrap().flat_map(|file| check(&file.unwrap().path())).collect()
}

/// The whole audit, for when everything has drained and the daemon has stopped.
pub fn all_sinks(episode: &Episode<'_>, tally: &mut Totals) -> Vec<String> {
    let mut findings = leftovers(&episode.site.path(""));
    for sink in &episode.sinks {
        let books = Books::read(episode, sink, episode.sources[sink.queue].accepted);
        let single = [books.check_balance(), books.check_garbled(), books.check_overcount(), books.check_gap_reports()];
        let all = single
            .into_iter()
            .flatten()
            .chain(books.check_order())
            .chain(books.check_losses())
            .chain(books.check_effects(tally));
        findings.extend(all.map(|finding| about(sink, &finding)));
    }
    findings
}
