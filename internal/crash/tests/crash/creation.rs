//! Creators that race, die, or have an odd umask.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use shmq_core::Inspector;
use shmq_crash::process::{Process, actor, sibling};
use shmq_crash::scene::private_folder;

#[test]
fn racing_creators_all_end_up_in_one_queue() {
    let folder = private_folder();
    let path = folder.path().join("queue");
    let create = || actor("create", &path, &["262144", "600"]);
    let ready: Vec<_> =
        (0..8).map(|_| Process::with_fault(&mut create(), "create-initialised:stop").wait_for_fault()).collect();
    for creator in ready.iter() {
        creator.signal(nix::sys::signal::SIGCONT);
    }
    assert_eq!(ready.into_iter().map(Process::output).collect::<String>(), "");
    assert_eq!(Inspector::open(&path).unwrap().status().unwrap().pending, 8);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_killed_creator_leaves_a_whole_queue_or_nothing() {
    for (point, files) in [("create-allocated", 0), ("create-initialised", 0), ("create-linked", 1)] {
        let folder = private_folder();
        let path = folder.path().join("queue");
        let create = || actor("create", &path, &["262144", "600"]);
        drop(Process::with_fault(&mut create(), format!("{point}:kill")).wait_for_fault());
        assert_eq!(folder.path().read_dir().unwrap().count(), files);
        assert_eq!(Process::start(&mut create()).output(), "");
        assert_eq!(Inspector::open(&path).unwrap().status().unwrap().pending, 1);
    }
}

#[test]
fn the_mode_asked_for_holds_under_any_umask() {
    for (mask, mode) in [(0o777, "664"), (0o077, "660"), (0, "600")] {
        let folder = private_folder();
        let path = folder.path().join("queue");
        let mut command = Command::new("sh");
        command.args(["-c", &format!(r#"umask {mask:o} && exec "$0" create "$1" 262144 {mode}"#)]);
        assert_eq!(Process::start(command.arg(sibling("actor")).arg(&path)).output(), "");
        assert_eq!(format!("{:o}", path.metadata().unwrap().permissions().mode() & 0o7777), mode);
    }
}
