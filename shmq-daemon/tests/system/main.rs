//! shmqd under the real logrotate and strace, on a disk that is really full, and with real-time threads.

#[path = "../daemon/site.rs"]
pub mod site;

mod calendar;
mod file_input;
mod little_room;
mod mount;
mod ownership;
mod power_cut;
mod senders;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;

use site::{Daemon, Load, SHMQD, Site, append, assert_same, deliver, eventually, file_sink, numbers, read};

fn logrotate(site: &Site, directives: &str) {
    let rule = format!("{} {{\nrotate 1000\n{}\n}}\n", site.path("log").display(), directives.replace(' ', "\n"));
    fs::write(site.path("rule"), rule).unwrap();
    let output = site.command("logrotate").args(["--force", "--state", "state", "rule"]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// What logrotate has kept, oldest first, and then the file itself.
fn history(site: &Site) -> String {
    let mut names = site.names("log.");
    names.sort_by_key(|name| std::cmp::Reverse(name.split('.').nth(1).unwrap().parse::<u32>().unwrap()));
    names.iter().map(|name| site.read(name)).chain([site.read("log")]).collect()
}

/// Rotates 20 times while records flow. Returns all that was kept, and the number of records.
fn rotate_under_load(directives: &str) -> (String, usize) {
    let site = Site::default();
    let load = Load::on(site.producer("app"), "");
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw"));
    for _ in 0..20 {
        eventually("the file has records", || !site.read("log").is_empty());
        logrotate(&site, directives);
    }
    let count = load.finish();
    assert!(!daemon.stop().contains("error"));
    assert_eq!(site.names("log").len(), 21);
    (history(&site), count)
}

#[test]
fn logrotate_in_create_mode_loses_nothing_under_load() {
    let (text, count) = rotate_under_load("create compress delaycompress");
    assert_same(&text, &numbers(0..count));
}

/// logrotate itself discards what arrives between its copy and its truncation.
#[test]
fn logrotate_in_copytruncate_mode_leaves_no_hole_and_repeats_nothing_under_load() {
    let (text, count) = rotate_under_load("copytruncate");
    assert!(!text.contains('\0'));
    let found: Vec<usize> = text.lines().map(|line| line.parse().unwrap()).collect();
    let gaps = found.windows(2).filter(|pair| pair[1] != pair[0] + 1).count();
    assert!(found.is_sorted_by(|one, next| one < next) && gaps <= 20, "{gaps} gaps");
    assert!(found[0] == 0 && found[found.len() - 1] < count);
}

#[test]
fn logrotate_in_either_mode_loses_nothing_between_writes_or_between_a_crash_and_the_restart() {
    for directives in ["create", "create compress", "nocreate", "copytruncate", "copytruncate compress"] {
        let site = Site::default();
        let (mut producer, mut shmqd) = (site.producer("app"), site.shmqd("-q app -o log -f raw"));
        let daemon = site.start(&mut shmqd);
        deliver(&mut producer, 0..100);
        logrotate(&site, directives);
        deliver(&mut producer, 100..200);
        daemon.stop();
        append(&mut producer, 200..300);
        // The daemon dies with the batch written and not yet committed, a clock tick after the last write.
        File::open(site.path("log")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(site.run(site.shmqd("-q app -o log -f raw").env("SHMQ_FAULT", "commit:kill:2")).0, None);
        assert_eq!((site.read("log"), site.status("app").pending), (numbers(100..300), 100));
        logrotate(&site, directives);
        let daemon = site.start(&mut shmqd);
        deliver(&mut producer, 300..400);
        daemon.stop();
        assert_same(&history(&site), &numbers(0..400));
    }
}

/// ramfs has a coarse clock on every kernel, so a write often leaves the file's time as it was.
#[test]
fn logrotates_gzip_repeats_nothing_where_times_are_coarse() {
    let script = "mount -t ramfs ramfs disk && cd disk && printf %s \"$1\" >log && touch -r log noted || exit
        SHMQ_FAULT=commit:kill:2 \"$0\" -q app -o log -f raw
        # Makes sure of what a quick daemon does by itself: its write comes in the tick of the last.
        touch -r noted log
        logrotate --force --state state ../rule && \"$0\" -q app -o log -f raw -- true && zcat log.1.gz | cat - log >../all";
    for directive in ["create", "nocreate", "copytruncate"] {
        for before in ["", "old\n"] {
            let site = Site::default();
            fs::create_dir(site.path("disk")).unwrap();
            let rule = format!("{} {{\nrotate 9\ncompress\n{directive}\n}}\n", site.path("disk/log").display());
            fs::write(site.path("rule"), rule).unwrap();
            append(&mut site.producer("app"), 0..100);
            let (code, messages) =
                site.run(site.command("unshare").args(["--mount", "sh", "-c", script, SHMQD, before]));
            assert_eq!(code, Some(0), "{messages}");
            assert_same(&site.read("all"), &(before.to_owned() + &numbers(0..100)));
        }
    }
}

#[test]
fn a_full_disk_keeps_the_records_is_told_of_once_and_delays_no_sigterm() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let script = "mkdir disk && mount -t tmpfs -o size=256k tmpfs disk && head -c 200k /dev/zero > disk/ballast &&
        exec \"$0\" -q app -o disk/log -f raw";
    let daemon = site.start(site.command("unshare").args(["--map-root-user", "--mount", "sh", "-c", script, SHMQD]));
    // The descriptor keeps the disk within reach when its namespace has gone.
    let handle = File::open(format!("/proc/{}/cwd/disk", daemon.process.id())).unwrap();
    let disk = format!("/proc/{}/fd/{}", std::process::id(), handle.as_raw_fd());
    let disk = Path::new(&disk);

    append(&mut producer, 0..20_000);
    eventually("the failure shows", || site.status("app").consumer_status.contains("No space left"));
    fs::remove_file(disk.join("ballast")).unwrap();
    deliver(&mut producer, 20_000..30_000);
    assert_same(&read(&disk.join("log")), &numbers(0..30_000));
    let messages = daemon.messages();
    assert_eq!((messages.matches("No space left").count(), messages.matches("works again").count()), (1, 1));

    fs::write(disk.join("ballast"), vec![0; 256 << 10]).unwrap_err();
    append(&mut producer, 30_000..40_000);
    eventually("the failure shows again", || !site.status("app").consumer_status.is_empty());
    assert!(daemon.stop().contains("leaving the backlog"));
    assert!(site.status("app").pending > 9000);
    let log = read(&disk.join("log"));
    assert!(numbers(0..40_000).starts_with(&log));
    assert_eq!(site.status("app").delivered as usize, log.matches('\n').count());
}

#[test]
fn a_real_time_worker_that_is_not_permitted_is_refused_with_the_way_out() {
    let site = Site::default();
    site.configure("[worker.pool]\npriority = 10\n".to_owned() + &file_sink("app", "log", ""));
    let arguments = ["--rtprio=0", "unshare", "--map-root-user", SHMQD, "--config", "shmqd.toml"];
    let (code, messages) = site.run(site.command("prlimit").args(arguments));
    assert!(code == Some(1) && messages.contains("real-time priority 10 needs CAP_SYS_NICE"), "{messages}");
}

/// Starts shmqd with an fsync policy under strace, which writes each sync to the file `trace`.
fn start_traced(site: &Site, policy: &str, more: &[&str]) -> Daemon {
    site.configure(file_sink("app", "log", &format!("fsync = '{policy}'")));
    let mut strace = site.command("strace");
    strace.args(["-D", "-f", "-o", "trace", "-e", "trace=fdatasync"]).args(more);
    site.start(strace.args([SHMQD, "--config", "shmqd.toml"]))
}

fn syncs(site: &Site) -> usize {
    site.read("trace").matches("fdatasync(").count()
}

#[test]
fn each_fsync_policy_syncs_as_often_as_it_says() {
    for (policy, while_serving, in_all) in [("never", 0, 0), ("always", 3, 3), ("1h", 0, 1)] {
        let site = Site::default();
        let (mut producer, daemon) = (site.producer("app"), start_traced(&site, policy, &[]));
        (0..3).for_each(|round| deliver(&mut producer, round..round + 1));
        assert_eq!(syncs(&site), while_serving, "{policy}");
        daemon.stop();
        assert_eq!(syncs(&site), in_all, "{policy}");
    }
}

#[test]
fn a_timed_fsync_comes_while_the_queue_is_idle() {
    let site = Site::default();
    let (mut producer, daemon) = (site.producer("app"), start_traced(&site, "50ms", &[]));
    for round in 0..3 {
        deliver(&mut producer, round..round + 1);
        eventually("the file is synced", || syncs(&site) > round);
    }
    daemon.stop();
    assert_eq!(syncs(&site), 3);
}

#[test]
fn with_fsync_always_nothing_is_acknowledged_before_its_sync_even_across_a_crash() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut daemon = start_traced(&site, "always", &["-e", "inject=fdatasync:signal=KILL"]);
    append(&mut producer, 0..1);
    assert_eq!((daemon.wait().code(), site.read("log"), site.status("app").pending), (None, numbers(0..1), 1));
    eventually("strace has ended", || {
        let pid = daemon.process.id().to_string();
        site.read("trace").lines().any(|line| line.split_whitespace().take(2).eq([&*pid, "+++"]))
    });
    start_traced(&site, "always", &[]).stop();
    assert_eq!((syncs(&site), site.read("log"), site.status("app").pending), (1, numbers(0..1), 0));
}

#[test]
fn a_failed_fsync_is_reported_and_repeats_nothing() {
    for policy in ["always", "10ms"] {
        let site = Site::default();
        let mut producer = site.producer("app");
        let daemon = start_traced(&site, policy, &["-e", "inject=fdatasync:error=EIO"]);
        deliver(&mut producer, 0..1);
        daemon.wait_for("Input/output error");
        deliver(&mut producer, 1..2);
        daemon.stop();
        assert_eq!(site.read("log"), numbers(0..2));
    }
}
