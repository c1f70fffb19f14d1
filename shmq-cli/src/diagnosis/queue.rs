//! Checks of the queue itself: its structure, its consumer and sinks, its fill, losses and lanes.

use std::time::{Duration, Instant};

use shmq_core::{Error, Inspector};
use shmq_figures::sink_table::{INPUT_FILES, SinkFigures, State, is_recent};
use shmq_text::escape::Escaped;
use shmq_text::value::show_size;

use super::finding::{Outcome, failure, ok, warning};
use crate::figures::{Figures, NEARLY_FULL, Producer, describe_buffer};
use crate::screen::{Count, number};
use crate::traffic::label;

/// A consumer that delivers nothing of a backlog for this long is stuck.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// A consumer's error is a failure only once it has stood this long.
const ERROR_GRACE: Duration = Duration::from_millis(500);
const POLL_EVERY: Duration = Duration::from_millis(20);
/// Further faults of the structure are only counted.
const FAULTS_SHOWN: usize = 10;
const SALVAGE: &str = "`shmq drain` or shmqd delivers what is sound; then remove the queue and create it again";

pub(super) fn structure(inspector: &Inspector) -> Result<Vec<Outcome>, Error> {
    let mut faults = inspector.check()?;
    if faults.is_empty() {
        return Ok(vec![ok("the tables and every pending record are sound")]);
    }
    if faults.len() > FAULTS_SHOWN {
        let more = faults.split_off(FAULTS_SHOWN - 1).len();
        faults.push(format!("{more} more faults"));
    }
    Ok(faults.into_iter().map(|fault| failure(fault, SALVAGE)).collect())
}

/// Watches until the consumer shows that it works, so that a passing error fails no probe.
pub(super) fn consumer(inspector: &Inspector, first: &Figures) -> Result<Outcome, Error> {
    let since = Instant::now();
    loop {
        let queue = Figures::read(inspector)?;
        let errors = queue.consumer_errors.join("; ");
        let backlog = Count(queue.pending, "record");
        if let Some(error) = &queue.lock_error {
            let remedy = "run it where fcntl's F_OFD_GETLK is allowed, on a file system with locks";
            if queue.pending == 0 || queue.delivered != first.delivered {
                return Ok(warning(format!("unknown: {error}"), remedy));
            } else if since.elapsed() >= STALL_LIMIT {
                return Ok(failure(format!("unknown, and a backlog of {backlog} does not move: {error}"), remedy));
            }
            std::thread::sleep(POLL_EVERY);
            continue;
        }
        let Some(pid) = queue.consumer.map(|consumer| consumer.pid) else {
            let last = if errors.is_empty() { errors } else { format!("; the last one said: {errors}") };
            let remedy = "start shmqd for this queue, or run `shmq drain`";
            return Ok(match queue.pending {
                0 => warning(format!("no consumer, and no backlog yet{last}"), remedy),
                _ => failure(format!("no consumer, and a backlog of {backlog}{last}"), remedy),
            });
        };
        if !errors.is_empty() {
            if since.elapsed() >= ERROR_GRACE {
                let remedy = "repair the sink; shmqd retries by itself, and keeps its records while there is room";
                return Ok(failure(format!("process {pid} cannot deliver: {errors}"), remedy));
            }
        } else if queue.pending == 0 || queue.delivered != first.delivered {
            return Ok(ok(format!("process {pid} is delivering")));
        } else if since.elapsed() >= STALL_LIMIT {
            let message =
                format!("process {pid} has delivered nothing of {backlog} for {} seconds", STALL_LIMIT.as_secs());
            return Ok(failure(message, "see whether it is stopped or its output is blocked; a restart loses nothing"));
        }
        std::thread::sleep(POLL_EVERY);
    }
}

/// A sink that has failed for long enough is the `consumer` check's failure.
pub(super) fn sink(sink: &SinkFigures) -> Outcome {
    let [backlog, delivered, rejected, missed] = [sink.backlog, sink.delivered, sink.rejected, sink.missed].map(number);
    let name = &sink.name;
    let state = sink.state.name();
    let mut message =
        format!("{name}: {state}; {backlog} waiting, {delivered} delivered, {rejected} rejected, {missed} missed");
    if let Some(buffer) = describe_buffer(sink) {
        message += &format!("; its buffer is at {buffer}");
    }
    match sink.state {
        State::Blocked | State::Failing => warning(message, sink.error.as_deref().unwrap_or("repair it")),
        State::Removed if sink.relay.is_some() => {
            let relay = sink.relay.as_deref().unwrap_or_default();
            warning(message, format!("put the sink back, or `shmq drain` and `shmq rm` {relay}"))
        }
        State::Stopped if sink.relay.is_some() && sink.backlog != 0 => warning(message, "start shmqd"),
        _ if sink.buffer.is_some_and(|buffer| buffer.fill() >= NEARLY_FULL) => {
            warning(message, "the sink is slower than its records come; speed it up, or give it a larger `spool`")
        }
        _ if is_recent(sink.last_loss_at) && sink.name == INPUT_FILES => warning(
            message + "; a file was deleted or truncated within the hour",
            "shmqd's messages name it; rotate by renaming, and keep the rotated files for longer",
        ),
        _ if is_recent(sink.last_loss_at) => warning(
            message + "; the last of those within the hour",
            "shmqd's messages say why; a `spool` keeps what a best-effort sink would miss",
        ),
        _ => ok(message),
    }
}

/// `web[4711]` if one live process has the tag, or else the tag alone.
fn who(queue: &Figures, tag: &[u8]) -> String {
    let with_tag = queue.producers.iter().filter(|producer| producer.alive && producer.origin.tag() == tag);
    let mut pids = with_tag.map(|producer| producer.origin.pid());
    match pids.next() {
        Some(pid) if pids.all(|other| other == pid) => format!("{}[{pid}]", label(tag)),
        _ => format!("tag {}", label(tag)),
    }
}

pub(super) fn fill(queue: &Figures) -> Outcome {
    let message = format!("{:.0}% of {} in use", queue.fill() * 100.0, show_size(queue.capacity_bytes));
    if !queue.is_nearly_full() {
        return ok(message);
    }
    let largest = queue.traffic.named().iter().filter(|tag| tag.pending != 0).max_by_key(|tag| tag.held_bytes());
    let largest = largest.map(|tag| format!("; {} holds {}", who(queue, &tag.tag), show_size(tag.held_bytes())));
    warning(message + &largest.unwrap_or_default(), "drain it faster, quieten that producer, or create a larger queue")
}

/// Totals never go down, so drops are a warning only while they are recent or their producer is still there.
pub(super) fn losses(queue: &Figures) -> Outcome {
    let message = format!("{} dropped and {} damaged since creation", number(queue.dropped), number(queue.damaged));
    let tags = queue.traffic.named().iter().filter(|tag| tag.has_recent_drops);
    let of_tag = tags.max_by_key(|tag| tag.dropped).map(|tag| (who(queue, &tag.tag), tag.dropped));
    let alive = queue.producers.iter().filter(|producer| producer.alive && producer.dropped != 0);
    let name_of = |producer: &Producer| format!("{}[{}]", Escaped(producer.origin.tag()), producer.origin.pid());
    let of_producer = || alive.max_by_key(|producer| producer.dropped).map(|worst| (name_of(worst), worst.dropped));
    match of_tag.or_else(of_producer) {
        Some((who, dropped)) => warning(
            format!("{message}; {who} has dropped {}", number(dropped)),
            "`shmq top` shows whether it goes on; have that producer log less or wait, or create a larger queue",
        ),
        None if is_recent(queue.sample.earlier_drops.last_at) => warning(
            format!("{message}; {} in a file that this one has replaced", number(queue.sample.earlier_drops.records)),
            "restart the producers that still have the old file open",
        ),
        None => ok(message),
    }
}

pub(super) fn lanes(queue: &Figures) -> Outcome {
    let alive = number(queue.alive());
    let most = number(queue.max_producers.into());
    if queue.lock_error.is_some() {
        return warning(format!("{alive} of {most} held; whether by live producers is unknown"), "see `consumer`");
    }
    let message = format!("{alive} of {most} held by live producers");
    if queue.sample.status.lanes_out_of_sight != 0 {
        let unseen = Count(queue.sample.status.lanes_out_of_sight.into(), "lane");
        let remedy = "keep the queue on a tmpfs; if their container has ended, drain the queue and create it again";
        return warning(
            format!("{message}; the owners of {unseen} have no lock and are in another pid namespace"),
            remedy,
        );
    }
    if queue.alive() * 10 < u64::from(queue.max_producers) * 9 {
        return ok(message);
    }
    warning(message, "a thread that finds no lane cannot append; create the queue with more --producers")
}
