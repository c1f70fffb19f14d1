//! What `shmq check` looks at, and the remedy for each thing that it may find.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::sys::statfs::{FsType, HUGETLBFS_MAGIC, OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, Gid, Group, Uid, User, eaccess};
use serde::Serialize;
use shmq_core::{Error, Inspector, Order};
use shmq_program::escape::Escaped;
use shmq_program::sink_table::{SinkFigures, State};
use shmq_program::value::show_size;

use crate::figures::{Figures, Producer};
use crate::screen::{Count, number};
use crate::traffic::label;

/// A consumer that delivers nothing of a backlog for this long is stuck.
const STALL: Duration = Duration::from_secs(3);
/// How long a consumer's error must stand.
const HITCH: Duration = Duration::from_millis(500);
/// A sink's losses are a warning for this long.
const RECENT: Duration = Duration::from_secs(3600);
const LOOK_AGAIN: Duration = Duration::from_millis(20);
/// Further faults of the structure are only counted.
const FAULTS_SHOWN: usize = 10;
const SALVAGE: &str = "`shmq drain` or shmqd delivers what is sound; then remove the queue and create it again";

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Warning,
    Failure,
}

/// The names of the fields are JSON keys.
#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Verdict,
    pub message: String,
    pub remedy: Option<String>,
}

/// A finding that does not know its check yet.
struct Outcome(Verdict, String, Option<String>);

fn ok(message: impl Into<String>) -> Outcome {
    Outcome(Verdict::Ok, message.into(), None)
}

fn warning(message: impl Into<String>, remedy: impl Into<String>) -> Outcome {
    Outcome(Verdict::Warning, message.into(), Some(remedy.into()))
}

fn failure(message: impl Into<String>, remedy: impl Into<String>) -> Outcome {
    Outcome(Verdict::Failure, message.into(), Some(remedy.into()))
}

pub fn examine(inspector: &Inspector) -> anyhow::Result<Vec<Finding>> {
    let (queue, path) = (Figures::with_traffic(inspector)?, inspector.path());
    let file = path.metadata()?;
    let mut outcomes: Vec<_> = structure(inspector)?.into_iter().map(|outcome| ("structure", outcome)).collect();
    outcomes.push(("consumer", consumer(inspector, &queue)?));
    // Read again, since a hitch may have passed while the consumer was watched.
    outcomes.extend(Figures::read(inspector)?.sinks.iter().map(|figures| ("sink", sink(figures))));
    outcomes.extend([
        ("fill", fill(&queue)),
        ("losses", losses(&queue)),
        ("lanes", lanes(&queue)),
        ("permissions", permissions(path, &file)),
        ("filesystem", filesystem(path)?),
        ("space", space(path, &file)?),
        (
            "clock",
            if queue.order == Order::Clock.name() {
                clock(&clock_source(), clock_step())
            } else {
                ok("ticket order needs none")
            },
        ),
    ]);
    Ok(outcomes
        .into_iter()
        .map(|(check, Outcome(status, message, remedy))| Finding { check, status, message, remedy })
        .collect())
}

fn structure(inspector: &Inspector) -> Result<Vec<Outcome>, Error> {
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

/// Watches until the consumer shows that it works, so that a passing hitch fails no probe.
fn consumer(inspector: &Inspector, first: &Figures) -> Result<Outcome, Error> {
    let since = Instant::now();
    loop {
        let queue = Figures::read(inspector)?;
        let (errors, backlog) = (queue.consumer_errors.join("; "), Count(queue.pending, "record"));
        if let Some(error) = &queue.lock_error {
            let remedy = "run it where fcntl's F_OFD_GETLK is allowed, on a file system with locks";
            if queue.pending == 0 || queue.delivered != first.delivered {
                return Ok(warning(format!("unknown: {error}"), remedy));
            } else if since.elapsed() >= STALL {
                return Ok(failure(format!("unknown, and a backlog of {backlog} does not move: {error}"), remedy));
            }
            std::thread::sleep(LOOK_AGAIN);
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
            if since.elapsed() >= HITCH {
                let remedy = "repair the sink; shmqd retries by itself, and keeps its records while there is room";
                return Ok(failure(format!("process {pid} cannot deliver: {errors}"), remedy));
            }
        } else if queue.pending == 0 || queue.delivered != first.delivered {
            return Ok(ok(format!("process {pid} is delivering")));
        } else if since.elapsed() >= STALL {
            let message = format!("process {pid} has delivered nothing of {backlog} for {} seconds", STALL.as_secs());
            return Ok(failure(message, "see whether it is stopped or its output is blocked; a restart loses nothing"));
        }
        std::thread::sleep(LOOK_AGAIN);
    }
}

/// A sink that has failed for long enough is the `consumer` check's failure.
fn sink(sink: &SinkFigures) -> Outcome {
    let [backlog, delivered, rejected, missed] = [sink.backlog, sink.delivered, sink.rejected, sink.missed].map(number);
    let (name, state) = (&sink.name, sink.state.name());
    let message =
        format!("{name}: {state}; {backlog} waiting, {delivered} delivered, {rejected} rejected, {missed} missed");
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    match sink.state {
        State::Blocked | State::Failing => warning(message, sink.error.as_deref().unwrap_or("repair it")),
        State::Removed => {
            let relay = sink.relay.as_deref().unwrap_or("its relay");
            warning(message, format!("put the sink back, or `shmq drain` and `shmq rm` {relay}"))
        }
        State::Stopped if sink.relay.is_some() && sink.backlog != 0 => warning(message, "start shmqd"),
        _ if now.saturating_sub(sink.last_loss_at) < RECENT.as_secs() => warning(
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

fn fill(queue: &Figures) -> Outcome {
    let message = format!("{:.0}% of {} in use", queue.fill() * 100.0, show_size(queue.capacity_bytes));
    if !queue.is_nearly_full() {
        return ok(message);
    }
    let largest = queue.traffic.named().iter().filter(|tag| tag.pending != 0).max_by_key(|tag| tag.held_bytes());
    let largest = largest.map(|tag| format!("; {} holds {}", who(queue, &tag.tag), show_size(tag.held_bytes())));
    warning(message + &largest.unwrap_or_default(), "drain it faster, quieten that producer, or create a larger queue")
}

/// Totals never go down, so drops are a warning only while they are recent or their producer is still there.
fn losses(queue: &Figures) -> Outcome {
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
        None => ok(message),
    }
}

fn lanes(queue: &Figures) -> Outcome {
    let (alive, most) = (number(queue.alive()), number(queue.max_producers.into()));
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

fn permissions(path: &Path, file: &Metadata) -> Outcome {
    let user =
        User::from_uid(Uid::from_raw(file.uid())).ok().flatten().map_or(file.uid().to_string(), |user| user.name);
    let group = Group::from_gid(Gid::from_raw(file.gid())).ok().flatten();
    let (group, mode) = (group.map_or(file.gid().to_string(), |group| group.name), file.mode() & 0o777);
    let message = format!("mode {mode:04o}, owner {user}, group {group}");
    if mode & 0o002 != 0 {
        warning(message + ": any user can forge or spoil records", "`chmod o-w` it, and put the producers in its group")
    } else if mode & 0o060 == 0o020 {
        warning(message + ": the group cannot append without read permission", "`chmod g+r` it")
    } else if let Err(errno) = eaccess(path, AccessFlags::W_OK) {
        let remedy = match errno {
            Errno::EROFS => "to append or drain, mount its folder writable".into(),
            _ => format!("to append or drain, be user {user}, or be in group {group} and have it `chmod g+rw`"),
        };
        warning(format!("{message}: you can only inspect it ({})", errno.desc().to_lowercase()), remedy)
    } else {
        ok(message)
    }
}

fn filesystem(path: &Path) -> nix::Result<Outcome> {
    const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);
    let remedy = "keep a queue that is in use on a tmpfs, such as /dev/shm; for a copy it does not matter";
    Ok(match statfs(path)?.filesystem_type() {
        TMPFS_MAGIC | HUGETLBFS_MAGIC | RAMFS_MAGIC => ok("in memory"),
        OVERLAYFS_SUPER_MAGIC => warning(
            "overlayfs: producers of release 0.1.0 are not safe here and lose records, and writeback can stall appends",
            remedy,
        ),
        _ => warning("not a tmpfs, so writeback to disk can stall appends", remedy),
    })
}

fn space(path: &Path, file: &Metadata) -> nix::Result<Outcome> {
    let found = nix::sys::statvfs::statvfs(path)?;
    let bytes = |blocks| (blocks as u128 * found.fragment_size() as u128) as u64;
    let (total, free, holes) =
        (bytes(found.blocks()), bytes(found.blocks_available()), file.len().saturating_sub(file.blocks() * 512));
    let message = format!("its filesystem has {} free of {}", show_size(free), show_size(total));
    let make_room = "delete files there, or enlarge it (for a tmpfs: mount -o remount,size=...)";
    Ok(if total == 0 {
        ok("its filesystem has no size limit")
    } else if holes > free {
        failure(
            format!("{message}, and {} of the queue are not allocated: producers may get SIGBUS", show_size(holes)),
            make_room,
        )
    } else if free < total / 10 {
        warning(format!("{message}: nearly full, so new queues may not fit"), make_room)
    } else {
        ok(message)
    })
}

fn clock_source() -> String {
    let name = fs::read_to_string("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    name.map_or("unknown".into(), |name| name.trim().into())
}

/// The smallest step of the clock. `clock_getres` tells of the timers instead.
fn clock_step() -> Duration {
    let step = |_| {
        let start = Instant::now();
        (0..1_000_000).map(|_| start.elapsed()).find(|step| !step.is_zero())
    };
    (0..16).filter_map(step).min().unwrap_or(Duration::from_secs(1))
}

fn clock(source: &str, step: Duration) -> Outcome {
    let remedy = "create the queue with --order ticket, or choose another clock source";
    if source.ends_with("jiffies") || step > Duration::from_micros(20) {
        warning(
            format!("source {source} is coarse: processes that append within one tick may come out in either order"),
            remedy,
        )
    } else if matches!(source, "hpet" | "acpi_pm") {
        warning(format!("source {source} is slow: every append makes a system call to read it"), remedy)
    } else {
        ok(format!("source {source}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coarse_or_slow_clock_is_a_warning() {
        let verdict = |source, micros| clock(source, Duration::from_micros(micros)).0;
        assert_eq!(verdict("tsc", 1), Verdict::Ok);
        assert_eq!(
            [verdict("unknown", 4000), verdict("refined-jiffies", 1), verdict("hpet", 1)],
            [Verdict::Warning; 3]
        );
    }
}
