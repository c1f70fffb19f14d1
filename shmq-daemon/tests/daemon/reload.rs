//! SIGHUP, and what the daemon tells systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::signal::Signal;

use crate::site::{Load, PATIENCE, Site, append, assert_same, deliver, eventually, file_sink, numbers};

#[test]
fn reloads_under_load_move_the_queue_between_files_and_workers_losing_nothing() {
    let site = Site::default();
    let config = |round: usize| {
        let worker = ["pool", "thread", "own"][round % 3];
        format!("[worker.own]\n[queue.app]\nsize='1MiB'\nworker='{worker}'\n")
            + &file_sink("app", &format!("log.{round:02}"), "")
    };
    let load = Load::on(site.producer("app"), "");
    let daemon = site.start(&mut site.configure(config(0)));
    for round in 1..30 {
        site.configure(config(round));
        daemon.reload();
        eventually("the new file gets records", || !site.read(&format!("log.{round:02}")).is_empty());
    }
    let count = load.finish();
    let threads = || std::fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap().count();
    eventually("the old workers have ended", || threads() < 12);
    assert!(!daemon.stop().contains("warning"));
    assert_same(&site.read_rotated("log"), &numbers(0..count));
}

#[test]
fn a_bad_file_leaves_the_old_configuration_in_force() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(file_sink("app", "log", "")));
    let impossible = "[worker.pool]\ncpu = 1023\n".to_owned() + &file_sink("app", "other", "");
    for (round, (config, cause)) in
        [(file_sink("app", "other", "colour = 1"), "line 5"), (impossible, "CPU 1023")].iter().enumerate()
    {
        site.configure(config);
        daemon.reload();
        assert!(daemon.messages().lines().any(|line| line.contains("stays in force") && line.contains(cause)));
        deliver(&mut site.producer("app"), round..round + 1);
    }
    daemon.stop();
    assert_eq!((site.read("log"), site.read("other")), (numbers(0..2), String::new()));
}

#[test]
fn a_reload_adds_queues_and_lets_others_go_after_draining_them() {
    let site = Site::default();
    let mut old = site.producer("old");
    let daemon = site.start(&mut site.configure(file_sink("old", "old.log", "")));
    site.configure(file_sink("new", "new.log", ""));
    append(&mut old, 0..20_000);
    daemon.reload();
    deliver(&mut site.producer("new"), 0..1);
    eventually("the old queue is free", || site.status("old").consumer.is_none());
    assert_same(&site.read("old.log"), &numbers(0..20_000));
    append(&mut old, 0..1);
    daemon.stop();
    assert_eq!((site.status("old").pending, site.read("new.log")), (1, numbers(0..1)));
}

#[test]
fn a_reload_can_replace_a_failing_sink() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..10);
    let daemon = site.start(&mut site.configure(file_sink("app", "/dev/full", "")));
    daemon.wait_for("is failing");
    site.configure(file_sink("app", "log", ""));
    daemon.reload();
    daemon.stop();
    assert_eq!((site.read("log"), site.status("app").consumer_status), (numbers(0..10), String::new()));
}

#[test]
fn systemd_hears_of_each_state_and_gets_its_heartbeat() {
    for is_abstract in [false, true] {
        let site = Site::default();
        let path = site.path("notify").into_os_string().into_string().unwrap();
        let address =
            if is_abstract { SocketAddr::from_abstract_name(&path) } else { SocketAddr::from_pathname(&path) };
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let receive = || {
            let mut message = [0; 1024];
            let len = socket.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..len]).into_owned()
        };
        let next_state = || std::iter::repeat_with(receive).find(|message| message != "WATCHDOG=1").unwrap();

        let mut command = site.configure(file_sink("app", "log", ""));
        let name = if is_abstract { format!("@{path}") } else { path };
        let daemon = site.spawn(command.env("NOTIFY_SOCKET", name).env("WATCHDOG_USEC", "300000"));
        assert!(receive().starts_with("READY=1\nSTATUS=serving"));
        assert_eq!(site.status("app").consumer, Some(daemon.process.id()));
        assert_eq!([receive(), receive()], ["WATCHDOG=1"; 2]);
        for (config, has_failed) in [(file_sink("app", "log", ""), false), ("nonsense".into(), true)] {
            site.configure(config);
            daemon.signal(Signal::SIGHUP);
            assert!(next_state().starts_with("RELOADING=1\nMONOTONIC_USEC="));
            let ready = next_state();
            assert!(ready.starts_with("READY=1") && ready.contains("reload failed") == has_failed, "{ready}");
        }
        daemon.signal(Signal::SIGTERM);
        assert_eq!(next_state(), "STOPPING=1");
    }
}
