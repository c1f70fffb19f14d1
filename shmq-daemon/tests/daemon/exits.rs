//! Reports of how producers end.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use shmq_core::internal::Exit;
use shmq_core::{Options, Queue};

use crate::mortal::{self, Mortal};
use crate::seccomp;
use crate::site::{Daemon, Site, eventually, file_sink};

const UNKNOWN: &str = "notice web: gone without running its exit handlers; its status is unknown";

fn shmqd(site: &Site) -> Command {
    site.shmqd("--queue app --size 4MiB --output app.log --format json --report-exits")
}

fn records(site: &Site) -> Vec<Value> {
    site.read("app.log").lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// The records of `pid`, as `level tag: message`.
fn lines_of(site: &Site, pid: u32) -> Vec<String> {
    let text = |record: &Value, key: &str| record[key].as_str().unwrap().to_owned();
    let line = |record| format!("{} {}: {}", text(record, "level"), text(record, "tag"), text(record, "message"));
    Vec::from_iter(records(site).iter().filter(|record| record["pid"] == pid).map(line))
}

#[track_caller]
fn await_lines(site: &Site, pid: u32, count: usize) -> Vec<String> {
    eventually(&format!("process {pid} has {count} records"), || lines_of(site, pid).len() >= count);
    lines_of(site, pid)
}

/// Starts a producer whose script logs and waits, and returns once the daemon has seen it.
fn seen_alive(site: &Site, script: &str) -> Mortal {
    let mortal = Mortal::start(site, script);
    await_lines(site, mortal.0.id(), 1);
    mortal
}

/// Runs each script to its end, and expects these reports and no others.
#[track_caller]
fn assert_reports(site: &Site, daemon: Daemon, cases: &[(&str, Option<&str>)]) {
    let run = |&(script, report): &(&str, Option<&str>)| {
        let mut mortal = seen_alive(site, script);
        mortal.go_on();
        let pid = mortal.reap();
        await_lines(site, pid, 1 + usize::from(report.is_some()));
        pid
    };
    let pids: Vec<_> = cases.iter().map(run).collect();
    daemon.stop();
    for (pid, (script, report)) in pids.into_iter().zip(cases) {
        assert_eq!(
            lines_of(site, pid),
            Vec::from_iter(["info web: last words"].into_iter().chain(*report)),
            "{script}"
        );
    }
}

fn pidfds(daemon: &Daemon) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap().flatten();
    descriptors.filter(|fd| fs::read_link(fd.path()).is_ok_and(|link| link.to_string_lossy().contains("pidfd"))).count()
}

/// Whether the kernel tells the status of a process that has been reaped, as it does from 6.15 on.
fn kernel_tells_status() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split(['.', '-']).take(2).map(|part| part.parse::<u32>().unwrap()).ge([6, 15])
}

/// What is reported where only the lanes' marks tell.
const WITHOUT_STATUS: [(&str, Option<&str>); 5] = [
    ("log wait raise=9", Some(UNKNOWN)),
    ("log wait _exit=0", Some(UNKNOWN)),
    ("log wait exit=3", Some("error web: exited with status 3")),
    ("log wait exit=0", None),
    ("log wait close raise=9", None),
];

#[test]
fn a_producer_that_is_killed_or_fails_gets_one_record_and_a_clean_exit_none() {
    let site = Site::default();
    let daemon = site.start(&mut shmqd(&site));
    if !kernel_tells_status() {
        return assert_reports(&site, daemon, &WITHOUT_STATUS);
    }
    let cases = [
        ("log wait raise=9", Some("error web: killed by SIGKILL")),
        ("log wait raise=40", Some("error web: killed by SIG40")),
        ("log wait _exit=4", Some("error web: exited with status 4")),
        ("log wait exit=3", Some("error web: exited with status 3")),
        ("log-in-thread wait raise=15", Some("error web: killed by SIGTERM")),
        ("log wait panic", Some("error web: exited with status 101")),
        ("log wait exit=0", None),
        ("log wait _exit=0", None),
        ("log wait close raise=9", None),
    ];
    assert_reports(&site, daemon, &cases);
    let fields: Vec<_> = records(&site).into_iter().map(|record| record["fields"].clone()).collect();
    assert_eq!(fields[1], json!({"event": "exit", "signal": "SIGKILL"}));
    assert_eq!(fields[5], json!({"event": "exit", "status": 4}));
    let exits: Vec<_> = site.status("app").producers.iter().filter_map(|producer| producer.exit).collect();
    assert!(exits.contains(&Exit::Signal(9)) && exits.contains(&Exit::Status(3)), "{exits:?}");
}

#[test]
fn without_the_ioctl_or_without_pidfds_only_what_is_known_is_said() {
    for call in [libc::SYS_ioctl, libc::SYS_pidfd_open] {
        let site = Site::default();
        let mut command = shmqd(&site);
        // SAFETY: the closure neither locks nor allocates.
        unsafe {
            command.pre_exec(move || {
                seccomp::deny(call, libc::EPERM);
                Ok(())
            })
        };
        assert_reports(&site, site.start(&mut command), &WITHOUT_STATUS);
    }
}

#[test]
fn a_producer_that_nobody_reaps_is_reported_with_its_status() {
    let site = Site::default();
    let _daemon = site.start(&mut shmqd(&site));
    let mut zombie = seen_alive(&site, "log wait raise=9");
    zombie.go_on();
    assert_eq!(await_lines(&site, zombie.0.id(), 2)[1], "error web: killed by SIGKILL");
}

#[test]
fn what_a_producer_has_become_by_exec_is_none() {
    let site = Site::default();
    let daemon = site.start(&mut shmqd(&site));
    let mut mortal = seen_alive(&site, "log wait exec");
    assert_eq!(pidfds(&daemon), 1);
    mortal.go_on();
    eventually("the daemon has let it go", || pidfds(&daemon) == 0);
    mortal.0.kill().unwrap();
    let pid = mortal.reap();
    daemon.stop();
    assert_eq!(lines_of(&site, pid).len(), 1);
}

#[test]
fn deaths_while_no_daemon_ran_are_reported_once_by_the_next() {
    let site = Site::default();
    site.queue("app");
    let before_any = Mortal::start(&site, "log raise=9").reap();
    site.start(&mut shmqd(&site)).stop();
    // Each successor would take the lane of the one before, were that not kept for the report.
    let pids = ["log raise=9", "log exit=0", "log exit=7", "log close raise=9"]
        .map(|script| Mortal::start(&site, script).reap());
    let survivor = Mortal::start(&site, "log exec");
    eventually("it has called exec", || {
        fs::read_to_string(format!("/proc/{}/comm", survivor.0.id())).unwrap() == "cat\n"
    });
    for _ in 0..2 {
        site.start(&mut shmqd(&site)).stop();
    }
    let reports = |pid| lines_of(&site, pid)[1..].join("; ");
    assert_eq!(pids.map(reports), [UNKNOWN, "", "error web: exited with status 7", ""]);
    assert_eq!([before_any, survivor.0.id()].map(reports), [UNKNOWN, ""]);
}

#[test]
fn a_report_waits_for_room_and_outlasts_a_kill_of_the_daemon() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(1 << 20).producers(2)).unwrap();
    let daemon = site.start(&mut shmqd(&site));
    let mut mortal = seen_alive(&site, "log wait exit=3");
    let other = queue.producer("other").unwrap();
    mortal.go_on();
    // The report needs a lane, and only the dead producer's is to be had.
    let pid = mortal.reap();
    assert_eq!(await_lines(&site, pid, 2)[1], "error web: exited with status 3");
    drop((daemon, other));

    let site = Site::default();
    let queue = site.queue("app");
    let config = "[queue.app]\nreport_exits = true\n".to_owned() + &file_sink("app", "/dev/full", "");
    let daemon = site.start(&mut site.configure(config));
    let mut mortal = Mortal::start(&site, "log wait exit=3");
    eventually("it has appended", || site.status("app").appended == 1);
    let mut flooders: Vec<_> = ["shmqd"; 3].map(|tag| queue.producer(tag).unwrap()).into();
    flooders.iter_mut().for_each(|flooder| while flooder.append(&[b'x'; 100]).is_ok() {});
    flooders.clear();
    mortal.go_on();
    let pid = mortal.reap();
    eventually("the end is known", || site.status("app").producers.iter().any(|producer| producer.exit.is_some()));
    drop(daemon);
    let daemon = site.start(&mut shmqd(&site));
    await_lines(&site, pid, 2);
    daemon.stop();
    assert_eq!(lines_of(&site, pid)[1..], ["error web: exited with status 3"]);
}

#[test]
fn a_storm_costs_bounded_records_and_descriptors_and_every_death_is_counted() {
    const DEATHS: u64 = 1000;
    let site = Site::default();
    let daemon = site.start(&mut shmqd(&site));
    let mut storm = Mortal::start(&site, &format!("storm={DEATHS}"));
    eventually("the storm is over", || {
        assert!(pidfds(&daemon) <= 256);
        storm.0.try_wait().unwrap().is_some()
    });
    eventually("the daemon holds nothing of it", || pidfds(&daemon) == 0);
    daemon.stop();
    let records = records(&site);
    let reports = records.iter().filter(|record| record["fields"]["event"] == "exit").count() as u64;
    let counted: u64 = records.iter().filter_map(|record| record["fields"]["count"].as_u64()).sum();
    assert!(counted != 0 && reports + counted == DEATHS, "{reports} reports and {counted} counted");
}

#[test]
fn a_reload_turns_reports_on_and_off_and_keeps_what_is_watched() {
    let site = Site::default();
    let config = |is_on| {
        format!("[queue.app]\nsize = '1MiB'\nreport_exits = {is_on}\n")
            + &file_sink("app", "app.log", "").replace("raw", "json")
    };
    let daemon = site.start(&mut site.configure(config(false)));
    let [mut first, mut second] = [(); 2].map(|()| seen_alive(&site, "log wait exit=3"));
    assert_eq!(pidfds(&daemon), 0);
    for _ in 0..2 {
        site.configure(config(true));
        daemon.reload();
        assert_eq!(pidfds(&daemon), 2);
    }
    first.go_on();
    await_lines(&site, first.reap(), 2);
    site.configure(config(false));
    daemon.reload();
    second.go_on();
    let pid = second.reap();
    daemon.stop();
    assert_eq!(lines_of(&site, pid).len(), 1);
}

#[test]
fn the_last_producer_of_a_removed_file_is_reported_in_the_new_one() {
    let site = Site::default();
    let daemon = site.start(&mut shmqd(&site));
    let mut mortal = seen_alive(&site, "log wait exit=3");
    fs::remove_file(site.path("app")).unwrap();
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for("was removed");
    mortal.go_on();
    let pid = mortal.reap();
    daemon.wait_for("drained and closed");
    daemon.stop();
    assert_eq!(lines_of(&site, pid)[1..], ["error web: exited with status 3"]);
}

#[test]
fn the_last_producer_of_a_removed_file_that_has_no_successor_is_reported_in_the_old_one() {
    let site = Site::default();
    let daemon = site.start(&mut shmqd(&site));
    let mut zombie = seen_alive(&site, "log wait exit=3");
    let pid = zombie.0.id();
    daemon.signal(Signal::SIGSTOP);
    fs::remove_file(site.path("app")).and_then(|()| fs::create_dir(site.path("app"))).unwrap();
    zombie.go_on();
    eventually("it has exited", || fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(") Z "));
    daemon.signal(Signal::SIGHUP);
    daemon.signal(Signal::SIGCONT);
    daemon.wait_for("drained and closed");
    assert_eq!(lines_of(&site, pid)[1..], ["error web: exited with status 3"]);
}

#[test]
fn the_command_gets_one_report_after_its_last_line_whether_or_not_it_is_a_producer() {
    let run = |options: &str, script: &str, command: &[&str]| {
        let site = Site::default();
        let mut shmqd = site.shmqd(&format!("--output app.log --format json {options} --"));
        // shmqd is no test program, so the variable does not divert it.
        let status = site.run(shmqd.args(command).env(mortal::SCRIPT, script)).0.unwrap();
        let pid = records(&site).last().map_or(0, |record| record["pid"].as_u64().unwrap() as u32);
        (
            status,
            lines_of(&site, pid).into_iter().map(|line| line.split_once(' ').unwrap().1.to_owned()).collect::<Vec<_>>(),
        )
    };
    let program = mortal::program();
    let killed = ["web: last words".to_owned(), "web: killed by SIGKILL".into()];
    assert_eq!(run("--report-exits", "log raise=9", &[&program]), (137, killed.to_vec()));
    assert_eq!(run("--report-exits", "log close raise=9", &[&program]), (137, killed.to_vec()));
    assert_eq!(run("", "log raise=9", &[&program]), (137, killed[..1].to_vec()));
    assert_eq!(run("--report-exits", "log _exit=0", &[&program]), (0, killed[..1].to_vec()));
    assert_eq!(run("--report-exits", "", &["sh", "-c", "exit 3"]), (3, vec!["sh: exited with status 3".into()]));
    let (_, lines) = run("--report-exits --capture --tag web", "log print raise=9", &[&program]);
    assert_eq!(lines, ["web: last words", "web: captured", "web: killed by SIGKILL"]);
    // A grandchild that dies just before the command ends is not left out.
    let (status, lines) = run("--report-exits", "log exit=5", &["sh", "-c", "\"$0\"; true", &program]);
    assert_eq!((status, &lines[1..]), (0, &["web: exited with status 5".to_owned()][..]));
}

#[test]
fn without_a_free_lane_the_daemon_rests_and_a_displaced_process_is_counted_once() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(1 << 20).producers(8)).unwrap();
    site.start(&mut shmqd(&site)).stop();
    Mortal::start(&site, "take-lanes=3 raise=9").reap();
    let others: Vec<_> = (0..8).map(|_| queue.producer("other").unwrap()).collect();
    let daemon = site.start(&mut shmqd(&site));
    eventually("the daemon rests", || {
        let wake_ups = || crate::idle::sleeps(&daemon).values().sum::<u64>();
        let before = wake_ups();
        std::thread::sleep(std::time::Duration::from_millis(300));
        wake_ups() < before + 10
    });
    drop(others);
    daemon.stop();
    let fields: Vec<_> = records(&site).into_iter().map(|record| record["fields"].clone()).collect();
    assert_eq!(fields, [json!({"event": "exits", "count": 1})]);
}
