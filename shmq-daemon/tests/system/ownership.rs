//! The owner, group and mode of new and rotated files, as root and as a plain user.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Stdio;

use crate::site::{Daemon, SHMQD, Site, append, deliver, eventually, file_sink};

const USER: u32 = 61_001;
const GROUP: u32 = 61_002;
const ROTATION: &str = "rotate_size = 1024\ncompress = true";

type Access = (u32, u32, u32);

fn set_access(site: &Site, name: &str, (owner, group, mode): Access) {
    chown(site.path(name), Some(owner), Some(group)).unwrap();
    fs::set_permissions(site.path(name), Permissions::from_mode(mode)).unwrap();
}

fn access(site: &Site, name: &str) -> Access {
    let file = site.path(name).metadata().unwrap();
    (file.uid(), file.gid(), file.mode() & 0o7777)
}

/// Starts the configured daemon as `user`, in that user's own group and in `group`.
fn start_as(site: &Site, user: u32, group: u32) -> Daemon {
    site.queue("app");
    ["", "app", "shmqd.toml"].iter().for_each(|name| set_access(site, name, (user, user, 0o700)));
    let identity = [format!("--reuid={user}"), format!("--regid={user}"), format!("--groups={group}")];
    // Through a descriptor, as the build folder may be closed to that user.
    let script = "umask 027; exec setpriv \"$@\" /proc/self/fd/9 -c shmqd.toml 9<\"$0\"";
    site.start(site.command("sh").args(["-c", script, SHMQD]).args(identity))
}

#[test]
fn rotation_keeps_what_it_may_of_owner_group_and_mode_also_when_it_compresses() {
    let cases = [
        ((0, 0), (USER, GROUP, 0o600), (USER, GROUP, 0o600)),
        ((USER, GROUP), (0, GROUP, 0o460), (USER, GROUP, 0o660)),
        ((USER, USER), (USER, GROUP, 0o600), (USER, USER, 0o600)),
    ];
    for ((user, group), before, after) in cases {
        let site = Site::default();
        site.configure(file_sink("app", "log", ROTATION));
        fs::write(site.path("log"), "").unwrap();
        set_access(&site, "log", before);
        let daemon = start_as(&site, user, group);
        deliver(&mut site.producer("app"), 0..1000);
        eventually("all are compressed", || site.names("log.").iter().all(|name| name.ends_with(".gz")));
        let warnings = daemon.stop().matches("loses its group").count();
        assert_eq!(site.names("log").iter().map(|name| access(&site, name)).collect::<Vec<_>>(), [after; 4]);
        assert_eq!(warnings, usize::from(before.1 != after.1));
    }
}

#[test]
fn a_given_group_gets_new_files_and_folders() {
    let site = Site::default();
    site.configure(file_sink("app", "logs/{tag}/log", &format!("{ROTATION}\ngroup = {GROUP}")));
    let daemon = start_as(&site, USER, GROUP);
    deliver(&mut site.producer("app"), 0..1000);
    daemon.stop();
    assert_eq!(["logs", "logs/test"].map(|name| access(&site, name)), [(USER, GROUP, 0o750); 2]);
    let files = fs::read_dir(site.path("logs/test")).unwrap().map(|file| file.unwrap().path());
    assert_eq!(files.map(|file| access(&site, file.to_str().unwrap())).collect::<Vec<_>>(), [(USER, GROUP, 0o640); 4]);
}

#[test]
fn a_group_that_is_not_permitted_is_a_failure_that_leaves_no_file() {
    for path in ["log", "logs/log"] {
        let site = Site::default();
        site.configure(file_sink("app", path, &format!("group = {GROUP}")));
        append(&mut site.producer("app"), 0..1);
        assert!(start_as(&site, USER, USER).stop().contains("add the daemon's user to that group"));
        assert_eq!((site.names("log"), site.status("app").pending), (vec![], 1));
    }
}

#[test]
fn a_history_is_as_private_as_its_queue_or_more_so() {
    let cases = [
        ((0, 0), (USER, GROUP, 0o640), (USER, GROUP, 0o640)),
        ((USER, GROUP), (0, GROUP, 0o060), (USER, GROUP, 0o660)),
        ((USER, USER), (USER, GROUP, 0o664), (USER, USER, 0o644)),
        ((USER, USER), (USER, GROUP, 0o606), (USER, USER, 0o600)),
    ];
    for ((user, group), of_queue, of_history) in cases {
        let site = Site::default();
        site.configure("[queue.app]\nhistory = '1MiB'");
        let _daemon = start_as(&site, user, group);
        set_access(&site, "app", of_queue);
        eventually(&format!("the history has {of_history:?}"), || access(&site, "app.history") == of_history);
    }
}

#[test]
fn a_history_gets_and_loses_the_access_control_list_of_its_queue() {
    let site = Site::default();
    site.configure("[queue.app]\nhistory = '1MiB'");
    let _daemon = start_as(&site, USER, GROUP);
    let list = |name| site.command("getfacl").args(["-cn", name]).stdout(Stdio::piped()).output().unwrap().stdout;
    for change in [&["-m", "user:61003:r"][..], &["-b"]] {
        let before = list("app");
        assert!(site.command("setfacl").args(change).arg("app").status().unwrap().success());
        assert_ne!(list("app"), before);
        eventually("the lists are the same", || list("app.history") == list("app"));
    }
}

#[test]
fn a_history_that_belongs_to_a_stranger_gets_no_records() {
    let site = Site::default();
    let mut shmqd = site.configure("[queue.app]\nhistory = '1MiB'");
    site.start(&mut shmqd).stop();
    set_access(&site, "app.history", (USER, USER, 0o666));
    append(&mut site.producer("app"), 0..1);
    assert!(site.start(&mut shmqd).stop().contains("somebody else's file"));
    assert_eq!(site.status("app").pending, 1);
}
