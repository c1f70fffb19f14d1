//! `create`, `rm`, help and wrong usage.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use crate::rig::{Ended, Process, Rig, SHMQ, assert_has, wait_until};

const COMMANDS: [&str; 13] =
    ["create", "send", "run", "drain", "logs", "peek", "ls", "stat", "top", "metrics", "check", "level", "rm"];

#[test]
fn a_queue_is_created_as_asked_and_never_replaced() {
    let (rig, gid) = (Rig::new(), nix::unistd::getegid());
    rig.ok(&format!("create app --size 2mb --order TICKET --producers 7 --max-record 4KiB --mode 640 --group {gid}"));
    assert_has(&rig.fails("create app", 1), "exists already");
    let (stat, file) = (rig.stat(), rig.path("app").metadata().unwrap());
    assert_eq!([&stat["size_bytes"], &stat["max_producers"], &stat["max_record_bytes"]], [2 << 20, 7, 4096]);
    assert_eq!((stat["order"].as_str(), file.mode() & 0o777, file.gid()), (Some("ticket"), 0o640, gid.as_raw()));
}

#[test]
fn wrong_usage_has_status_2_and_says_what_was_expected() {
    let rig = Rig::new();
    for (words, wanted) in [
        ("", "Usage"),
        ("create app --size big", "32MiB"),
        ("create app --size 100", "too small"),
        ("create app --order fifo", "clock, ticket"),
        ("create app --mode 999", "0660"),
        ("create app --producers 0", "1 to 65535"),
        ("create app --group no-such-group", "no group"),
        ("create ..", "not a queue's name"),
        ("send app --level loud", "warning"),
        (&format!("send app --tag {}", "t".repeat(65)), "64 at most"),
        ("drain app --format xml", "text, json, raw"),
        ("top --interval 0s", "50ms"),
        ("run app", "CMD"),
    ] {
        assert_has(&rig.fails(words, 2), wanted);
    }
    assert_eq!(fs::read_dir(rig.path("")).unwrap().count(), 0);
}

#[test]
fn every_command_has_an_example_and_a_man_page() {
    let rig = Rig::new();
    rig.ok("generate share");
    for command in COMMANDS {
        let help = rig.ok(&format!("{command} --help"));
        assert_has(help.split_once("Example").unwrap().1, &format!("shmq {command}"));
        let page = fs::read_to_string(rig.path(&format!("share/man/man1/shmq-{command}.1"))).unwrap();
        assert_has(page.split_once(".SH EXAMPLES").unwrap().1, &format!("shmq {command}"));
    }
    assert_eq!(fs::read_dir(rig.path("share/man/man1")).unwrap().count(), COMMANDS.len() + 1);
}

#[test]
fn a_mistyped_name_lists_the_folder_and_its_queues() {
    let (rig, _queue) = Rig::with_queue(64);
    rig.ok("create web --size 64K");
    rig.write("notes.txt", "no queue");
    for command in &COMMANDS[1..] {
        let error = rig.fails(&format!("{command} apq{}", if *command == "run" { " -- true" } else { "" }), 1);
        assert_has(&error, &format!("queues in {}: app, web\n", rig.path("x").parent().unwrap().display()));
    }
}

#[test]
fn a_name_that_is_a_queue_in_the_working_folder_is_answered_with_its_path() {
    let (rig, _queue) = Rig::with_queue(64);
    rig.write("notes", "no queue");
    for (name, is_offered) in [("app", true), ("notes", false)] {
        let output = rig.command(&format!("stat {name}")).env("SHMQ_DIR", rig.path("elsewhere")).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), error.contains(&format!("write ./{name}\n"))), (Some(1), is_offered));
    }
}

#[test]
fn rm_refuses_a_queue_that_is_in_use_or_holds_records() {
    let rig = Rig::new();
    rig.ok("create app --size 64K");
    let mut sender = rig.start("send app");
    sender.feed("one\n");
    wait_until("it is sent", || rig.stat()["pending"] == 1);
    assert_has(&rig.fails("rm app", 1), "producers have it open");
    sender.finish();
    assert_has(&rig.fails("rm app", 1), "holds 1 record; drain it, or remove it by force (--force)");
    let drain = rig.start("drain app --follow");
    wait_until("it is drained", || rig.stat()["pending"] == 0);
    assert_has(&rig.fails("rm app", 1), &format!("process {} consumes it", drain.running.0.id()));
    drain.terminate();
    rig.ok("rm app");
    assert!(!rig.path("app").exists());
}

#[test]
fn force_removes_a_busy_or_damaged_queue_but_no_other_file() {
    let (rig, queue) = Rig::with_queue(64);
    queue.producer("web").unwrap().append(b"one").unwrap();
    rig.write("short", &fs::read(rig.path("app")).unwrap()[..5000]);
    for name in ["app", "short"] {
        assert_has(&rig.fails(&format!("rm {name}"), 1), "--force");
        rig.ok(&format!("rm --force {name}"));
        assert!(!rig.path(name).exists());
    }
    rig.write("notes", "precious");
    rig.write("empty", "");
    fs::create_dir(rig.path("folder")).unwrap();
    nix::unistd::mkfifo(&rig.path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    for name in ["notes", "empty", "folder", "fifo"] {
        assert_has(&rig.fails(&format!("rm --force {name}"), 1), "not a");
        assert!(rig.path(name).exists());
    }
}

/// Runs shmq after the shell command `setup`.
fn run_after(rig: &Rig, setup: &str, folder: &str, words: &str) -> Ended {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{setup} && exec \"$0\" {words}"), SHMQ]);
    Process::start(command.env("SHMQ_DIR", rig.path(folder)).current_dir(rig.path("")), None).finish()
}

#[test]
fn a_queue_beyond_the_limit_on_file_size_is_refused_and_leaves_nothing() {
    let rig = Rig::new();
    // The shell counts in blocks of 512 bytes.
    let ended = run_after(&rig, "ulimit -f 127", "", "create app --size 64K");
    assert_eq!(ended.status, Some(1));
    assert_has(&ended.stderr, "file too large; it needs 65536 bytes, and `ulimit -f` allows 65024");
    assert_eq!(fs::read_dir(rig.path("")).unwrap().count(), 0);
    assert_eq!(run_after(&rig, "ulimit -f 128", "", "create app --size 64K").status, Some(0));
}

#[test]
fn new_folders_let_in_whom_the_queue_lets_in_under_any_umask() {
    for (umask, mode, wanted) in [
        ("077", "660", 0o755),
        ("027", "604", 0o755),
        // A later queue in the same folder may be for others.
        ("077", "600", 0o711),
        ("277", "600", 0o711),
        ("022", "600", 0o755),
        ("000", "666", 0o755),
    ] {
        let rig = Rig::new();
        let mode_of = |name| rig.path(name).metadata().unwrap().mode() & 0o777;
        fs::set_permissions(rig.path(""), fs::Permissions::from_mode(0o700)).unwrap();
        let ended = run_after(&rig, &format!("umask {umask}"), "a/b", &format!("create app -s 64K -m {mode}"));
        assert_eq!(ended.status, Some(0), "{}", ended.stderr);
        assert_eq!([mode_of(""), mode_of("a"), mode_of("a/b")], [0o700, wanted, wanted], "umask {umask}, mode {mode}");
    }
}

#[test]
fn create_says_when_it_lowers_a_record_limit_that_was_given() {
    let rig = Rig::new();
    rig.ok("create small --size 1MiB");
    let ended = rig.run("create app --size 1MiB --max-record 2MiB");
    assert_eq!(ended.status, Some(0));
    assert_has(&ended.stderr, &format!("the record limit is {} bytes and not 2097152", rig.stat()["max_record_bytes"]));
    assert_has(&ended.stderr, "--size of 8 MiB");
    rig.ok("create large --size 8MiB --max-record 2MiB");
}
