//! The end of an episode: the faults are lifted, every sink is put back, and every backlog must drain.

use std::thread;
use std::time::{Duration, Instant};

use shmq_figures::sink_table::State;

use crate::audit;
use crate::collector::Behaviour;
use crate::episode::Episode;
use crate::totals::Totals;

const POLL: Duration = Duration::from_millis(50);
/// A sink shows that it is well by taking a record, and a best-effort one may miss the first that is tried.
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// What keeps the configured queues from being at rest, and how many records wait in all.
fn unrest(episode: &Episode<'_>) -> (Vec<String>, u64) {
    let Episode { config, sinks, sources, .. } = episode;
    let mut complaints = Vec::new();
    let mut backlog = 0;
    for (queue, source) in sources.iter().enumerate().filter(|(queue, _)| config.queues[*queue].is_enabled) {
        let mut rows = source.sample().sinks;
        let mut is_complete = true;
        for (at, sink) in sinks.iter().enumerate().filter(|(_, sink)| sink.queue == queue) {
            let name = sink.destination.name();
            let row = rows.iter().position(|row| row.name == name).map(|row| rows.remove(row));
            match row {
                _ if !config.has(at) => is_complete = false,
                None => complaints.push(format!("{name} has no row in `stat`")),
                Some(row) if row.state != State::Ok || row.backlog > 0 => {
                    backlog += row.backlog;
                    let (state, error) = (row.state.name(), row.error.unwrap_or_default());
                    complaints.push(format!(
                        "{name} does not drain: it is {state} with a backlog of {} {error}",
                        row.backlog
                    ));
                }
                Some(_) if source.produced() > 0 && !sink.destination.has_newest(source.produced() - 1) => {
                    complaints.push(format!("{name} is ok with no backlog, but gets no new record"));
                }
                Some(_) => {}
            }
        }
        // These are the history, the file inputs, and sinks that the daemon knows only by their files.
        for row in rows {
            if row.name == "input files" && row.missed > 0 {
                complaints.push(format!("q{queue} counts {} lines of its logs as lost", row.missed));
            }
            if !(row.state == State::Ok || row.state == State::Removed && (row.backlog == 0 || !is_complete)) {
                complaints.push(format!(
                    "q{queue}: {} stays {} with a backlog of {}",
                    row.name,
                    row.state.name(),
                    row.backlog
                ));
            }
        }
    }
    (complaints, backlog)
}

/// How many lines of the logs that are read have yet to leave their queues.
fn outstanding_lines(episode: &Episode<'_>) -> u64 {
    let read = episode.config.enabled_queues().filter(|(_, queue)| queue.reads_logs);
    read.map(|(at, _)| episode.sources[at].outstanding().1).sum()
}

/// Waits until the configured sinks have everything, for as long as the backlog shrinks. Returns what is still wrong.
fn wait_for_rest(episode: &mut Episode<'_>) -> Result<Vec<String>, String> {
    let probe = |episode: &mut Episode<'_>| {
        episode.sources.iter_mut().for_each(|source| source.append(1));
        Instant::now()
    };
    let mut lines = outstanding_lines(episode);
    let mut probed_at = probe(episode);
    let mut progressed_at = probed_at;
    // The backlog when it was last seen to shrink.
    let mut least_backlog = u64::MAX;
    loop {
        thread::sleep(POLL);
        // A limit may end the daemon a moment after it was lifted.
        if !episode.daemon.is_running()? {
            episode.start(&episode.config.clone())?;
        }
        let is_overdue = progressed_at.elapsed() > episode.settings.patience;
        // A probe is looked for at the end of a file, so one must follow the last line.
        let lines_before = std::mem::replace(&mut lines, outstanding_lines(episode));
        if lines_before > 0 && lines == 0 {
            probed_at = probe(episode);
            continue;
        }
        let (mut complaints, mut backlog) = unrest(episode);
        complaints.extend((lines > 0).then(|| format!("{lines} lines of the logs do not get through their queues")));
        backlog += lines;
        let has_shrunk = (1..least_backlog).contains(&backlog);
        if complaints.is_empty() || is_overdue && !has_shrunk {
            return Ok(complaints);
        }
        if has_shrunk {
            (least_backlog, progressed_at) = (backlog, Instant::now());
        }
        let has_time_for_probe = progressed_at.elapsed() < episode.settings.patience * 3 / 4;
        if backlog == 0 && probed_at.elapsed() > PROBE_EVERY && has_time_for_probe {
            probed_at = probe(episode);
        }
    }
}

/// Waits until the backlogs of removed sinks are in sight. Their rows may lag while their buffers are still tried.
fn wait_for_removed_sinks(episode: &Episode<'_>) -> Vec<String> {
    let start = Instant::now();
    loop {
        let is_overdue = start.elapsed() > episode.settings.patience;
        let complaints = audit::removed_sinks(episode);
        if complaints.is_empty() || is_overdue {
            return complaints;
        }
        thread::sleep(10 * POLL);
    }
}

fn mend_collectors(episode: &Episode<'_>) {
    for collector in episode.sinks.iter().filter_map(|sink| sink.destination.collector()) {
        collector.behave(Behaviour::Well);
    }
}

/// A pause between outages. It tells whether the daemon has come to rest.
pub fn rest(episode: &mut Episode<'_>) -> Result<bool, String> {
    mend_collectors(episode);
    episode.reload(&episode.config.clone())?;
    let complaints = wait_for_rest(episode)?;
    episode.findings.extend(complaints.iter().map(|complaint| format!("after an outage, {complaint}")));
    Ok(complaints.is_empty())
}

pub fn recover(episode: &mut Episode<'_>) -> Result<(), String> {
    episode.daemon.note("lift every fault");
    episode.daemon.lift_limits();
    mend_collectors(episode);
    if !episode.plan.recovers_unaided {
        episode.daemon.note(format_args!("reload with {}", episode.config));
        episode.reload(&episode.config.clone())?;
    }
    let mut complaints = wait_for_rest(episode)?;
    if complaints.is_empty() {
        complaints = wait_for_removed_sinks(episode);
    }
    episode.findings.extend(complaints.iter().map(|complaint| format!("with the faults lifted, {complaint}")));

    episode.sources.iter_mut().for_each(|source| source.finish_lines());
    let everything = episode.config.clone().with_everything();
    episode.daemon.note(format_args!("put everything back: reload with {everything}"));
    episode.reload(&everything)?;
    let complaints = wait_for_rest(episode)?;
    episode.findings.extend(complaints.iter().map(|complaint| format!("with everything back, {complaint}")));

    episode.daemon.note("stop");
    episode.daemon.stop()?;
    let mut tally = Totals::default();
    let findings = audit::all_sinks(episode, &mut tally);
    episode.tally += tally;
    episode.findings.extend(findings);
    Ok(())
}
