//! The file sink's rotation, modes and limits.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use crate::site::{SHMQD, Site, append, assert_same, deliver, eventually, file_sink, numbers};

#[test]
fn rotation_by_size_keeps_every_file_within_the_limit_but_for_a_larger_record() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(file_sink("app", "log", "rotate_size = '4 KiB'\nfsync = 'always'")));
    let (mut producer, large) = (site.producer("app"), "x".repeat(10_000));
    append(&mut producer, 0..5000);
    producer.append(large.as_bytes()).unwrap();
    append(&mut producer, 5000..6000);
    daemon.stop();
    assert_same(&site.read_rotated("log"), &format!("{}{large}\n{}", numbers(0..5000), numbers(5000..6000)));
    let sizes: Vec<_> = site.names("log").iter().map(|name| site.read(name).len()).collect();
    assert!(sizes.len() <= 10 && sizes.iter().all(|size| (1..=4096).contains(size) || *size == 10_001), "{sizes:?}");
}

#[test]
fn only_the_newest_rotated_files_are_kept_and_they_are_compressed() {
    let site = Site::default();
    fs::write(site.path("log.1"), "somebody else's").unwrap();
    let keys = "rotate_size = 4096\nkeep = 3\ncompress = true\nmode = '0604'\nfsync = '10ms'";
    let daemon = site.start(&mut site.configure(file_sink("app", "log", keys)));
    deliver(&mut site.producer("app"), 0..10_000);
    eventually("the files are tidy", || {
        let names = site.names("log.2");
        names.len() == 3 && names.iter().all(|name| name.ends_with("Z.gz"))
    });
    daemon.stop();
    for name in site.names("log.2").into_iter().chain(["log".into()]) {
        assert_eq!(fs::metadata(site.path(&name)).unwrap().mode() & 0o777, 0o604);
    }
    let text = site.read_rotated("log");
    let kept = text.strip_prefix("somebody else's").unwrap();
    assert!(kept.len() > 3 * 4000 && numbers(0..10_000).ends_with(kept));
    assert_eq!(site.names("."), [""; 0]);
}

#[test]
fn a_start_finishes_an_interrupted_compression_and_names_go_on_after_the_newest() {
    let site = Site::default();
    let future = "log.22000101T000000.000000Z";
    fs::write(site.path(future), "old\n").unwrap();
    fs::write(site.path(".log.compressing"), "half").unwrap();
    let daemon = site.start(&mut site.configure(file_sink("app", "log", "rotate_size = 4096\ncompress = true")));
    deliver(&mut site.producer("app"), 0..2000);
    eventually("all are compressed", || site.names("log.").iter().all(|name| name.ends_with(".gz")));
    daemon.stop();
    assert_same(&site.read_rotated("log"), &("old\n".to_owned() + &numbers(0..2000)));
    assert_eq!(site.names("."), [""; 0]);
}

#[test]
fn rotation_by_age_happens_while_idle_and_makes_no_empty_files() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(file_sink("app", "log", "rotate_age = '50ms'")));
    for round in 0..3 {
        deliver(&mut site.producer("app"), round..round + 1);
        eventually("the file is rotated", || site.names("log.").len() > round);
    }
    daemon.stop();
    assert_eq!(site.names("log").iter().map(|name| site.read(name)).collect::<Vec<_>>(), ["", "0\n", "1\n", "2\n"]);
}

#[test]
fn the_sink_follows_its_path_through_a_rename_a_removal_and_a_truncation() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(file_sink("app", "new/folder/log", "")));
    let (mut producer, log) = (site.producer("app"), site.path("new/folder/log"));
    let changes: [&dyn Fn() -> std::io::Result<()>; 4] =
        [&|| Ok(()), &|| fs::rename(&log, site.path("old")), &|| fs::remove_dir_all(site.path("new")), &|| {
            fs::write(&log, "")
        }];
    for (round, change) in changes.iter().enumerate() {
        change().unwrap();
        deliver(&mut producer, round..round + 1);
        assert_eq!(site.read("new/folder/log"), numbers(round..round + 1));
    }
    assert!(!daemon.stop().contains("error"));
}

#[test]
fn the_limit_on_file_size_is_a_failure_like_any_other() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..10_000);
    let script = "ulimit -f 9; exec \"$0\" -q app -o log -f raw";
    let daemon = site.start(site.command("sh").args(["-c", script, SHMQD]));
    daemon.wait_for("File too large");
    assert_eq!(daemon.stop().matches("File too large").count(), 1);
    assert_eq!(site.status("app").delivered as usize, site.read("log").matches('\n').count());
    assert!(!site.read("log").ends_with('\n'), "the limit was meant to fall within a line");
    site.start(&mut site.shmqd("-q app -o log -f raw")).stop();
    assert_same(&site.read("log"), &numbers(0..10_000));
}

#[test]
fn the_limit_on_file_size_kills_the_daemon_at_no_other_write() {
    let site = Site::default();
    let limited = |arguments: &str| {
        let mut command = site.command("sh");
        command.args(["-c", &format!("ulimit -f 1; exec \"$0\" {arguments}"), SHMQD]);
        command
    };
    fs::write(site.path("full"), [b'\n'; 512]).unwrap();
    for arguments in ["--generate man >>full", "--config missing 2>>full"] {
        assert_eq!(site.run(&mut limited(arguments)).0, Some(1), "{arguments}");
    }
    let (code, messages) = site.run(&mut limited("-q app"));
    assert!(code == Some(1) && messages.contains("ulimit -f"), "{messages}");
    append(&mut site.producer("app"), 0..10);
    let daemon = site.start(&mut limited("-q app >>full"));
    daemon.wait_for("File too large");
    daemon.stop();
    assert_eq!(site.status("app").pending, 10);
}

#[test]
fn new_folders_let_in_whom_a_given_mode_lets_in_under_any_umask() {
    for (setting, wanted) in [("mode = '0640'", 0o750), ("mode = '0644'", 0o755), ("", 0o700)] {
        let site = Site::default();
        site.configure(file_sink("app", "a/b/log", setting));
        let mut producer = site.producer("app");
        let _daemon = site.start(site.command("sh").args(["-c", "umask 077; exec \"$0\" -c shmqd.toml", SHMQD]));
        deliver(&mut producer, 0..1);
        let modes = ["a", "a/b"].map(|name| fs::metadata(site.path(name)).unwrap().mode() & 0o777);
        assert_eq!(modes, [wanted; 2], "{setting}");
    }
}

#[test]
fn old_files_are_deleted_only_by_a_configuration_that_is_in_force() {
    let site = Site::default();
    for name in ["log", "marker"] {
        fs::write(site.path(&format!("{name}.20200101T000000.000000Z")), "old\n").unwrap();
    }
    let keeping_none = |path| file_sink("app", path, "rotate_size = 4096\nkeep = 0");
    let daemon = site.start(&mut site.configure(file_sink("app", "log", "")));
    let impossible = "[worker.w]\ncpu = 1023\n[queue.other]\nworker = 'w'\n[[queue.other.sink]]\ntype = 'stdout'";
    site.configure(keeping_none("log") + impossible);
    daemon.reload();
    daemon.wait_for("stays in force");
    // Files are tidied in turn, so the refused sink would have come before this one.
    site.configure(keeping_none("marker"));
    daemon.reload();
    eventually("the idle sink has tidied", || site.names("marker.").is_empty());
    daemon.stop();
    assert_eq!(site.read_rotated("log"), "old\n");
}

#[test]
fn a_file_that_cannot_be_renamed_goes_on_growing_with_one_warning() {
    // The name leaves no room for a suffix.
    let (site, name) = (Site::default(), "l".repeat(250));
    let daemon = site.start(&mut site.configure(file_sink("app", &name, "rotate_size = 1024\nrotate_age = '1ms'")));
    let mut producer = site.producer("app");
    (0..5).for_each(|round| deliver(&mut producer, round * 1000..(round + 1) * 1000));
    let messages = daemon.stop();
    assert_eq!((messages.matches("cannot rotate").count(), messages.contains("error:")), (1, false), "{messages}");
    assert_same(&site.read(&name), &numbers(0..5000));
}

#[test]
fn rotation_keeps_the_mode_unless_one_is_given() {
    for (setting, wanted) in [("", 0o606), ("mode = '0660'", 0o660)] {
        let site = Site::default();
        fs::write(site.path("log"), "").unwrap();
        fs::set_permissions(site.path("log"), fs::Permissions::from_mode(0o606)).unwrap();
        let daemon =
            site.start(&mut site.configure(file_sink("app", "log", &format!("rotate_size = 1024\n{setting}"))));
        deliver(&mut site.producer("app"), 0..400);
        daemon.stop();
        let modes: Vec<_> =
            site.names("log").iter().map(|name| site.path(name).metadata().unwrap().mode() & 0o777).collect();
        assert_eq!((modes, site.names(".")), (vec![wanted, 0o606], vec![]));
    }
}

#[test]
fn a_start_finishes_an_interrupted_rotation() {
    let site = Site::default();
    fs::write(site.path(".log.next"), "").unwrap();
    fs::set_permissions(site.path(".log.next"), fs::Permissions::from_mode(0o606)).unwrap();
    site.start(&mut site.configure(file_sink("app", "log", "rotate_size = 1024"))).stop();
    assert_eq!((site.path("log").metadata().unwrap().mode() & 0o777, site.names(".")), (0o606, vec![]));
}

#[test]
fn a_file_behind_a_link_is_rotated_where_it_is() {
    let site = Site::default();
    std::os::unix::fs::symlink("log", site.path("link")).unwrap();
    let daemon = site.start(&mut site.configure(file_sink("app", "link", "rotate_size = 1024")));
    deliver(&mut site.producer("app"), 0..1000);
    daemon.stop();
    assert_same(&site.read_rotated("log"), &numbers(0..1000));
    assert!(site.path("link").is_symlink() && site.names(".").is_empty());
}

#[test]
fn after_a_restart_a_file_is_rotated_if_its_last_write_was_in_an_earlier_period() {
    for (period, hours, rotated) in [("hourly", 1, 1), ("daily", 24, 1), ("Weekly", 168, 1), ("daily", 2, 0)] {
        let (site, now) = (Site::default(), SystemTime::now());
        fs::write(site.path("log"), "old\n").unwrap();
        fs::File::open(site.path("log")).unwrap().set_modified(now - Duration::from_secs(hours * 3600)).unwrap();
        // A zone in which it is now between noon and one.
        let hour = now.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() / 3600 % 24;
        let zone = format!("XXX{}", hour as i64 - 12);
        append(&mut site.producer("app"), 0..1);
        site.start(site.configure(file_sink("app", "log", &format!("rotate_at = '{period}'"))).env("TZ", zone)).stop();
        assert_eq!(site.read_rotated("log"), "old\n0\n");
        assert_eq!(site.names("log.").iter().filter(|name| site.read(name) == "old\n").count(), rotated, "{period}");
    }
}
