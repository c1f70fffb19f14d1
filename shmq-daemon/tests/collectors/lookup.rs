//! Looking a collector's host up, with a name service that counts and can fail.

use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::process::Command;

use crate::otlp_collector::Request;
use crate::rig::{Rig, accept, eventually};

/// A daemon whose sink is `sink` with a host and port after it, and the collector there.
fn start(sink: &str) -> (Rig, TcpListener) {
    let (mut rig, collector) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/collectors/name_service.c");
    let shim = rig.path("name_service.so");
    assert!(Command::new("cc").args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(&shim).status().unwrap().success());
    fs::write(rig.path("address"), "127.0.0.1").unwrap();
    let port = collector.local_addr().unwrap().port();
    rig.spawn(rig.command(&format!("{sink}collector.test:{port}'")).env("LD_PRELOAD", shim));
    (rig, collector)
}

const OTLP: &str = "type = 'otlp'\nendpoint = 'http://";

#[test]
fn otlp_looks_its_host_up_once_and_goes_on_when_the_name_service_fails() {
    let (mut rig, collector) = start(OTLP);
    rig.append_numbers(0..1);
    let mut stream = Request::receive(&collector).answer_and_keep(200);
    fs::remove_file(rig.path("address")).unwrap();
    for number in 1..5 {
        rig.append_numbers(number..number + 1);
        stream = Request::read(stream).answer_and_keep(200);
    }
    rig.append_numbers(5..6);
    Request::read(stream).accept();
    // Each of these needs a new connection.
    for number in 6..9 {
        rig.append_numbers(number..number + 1);
        assert_eq!(Request::receive(&collector).accept(), [number.to_string()]);
    }
    assert_eq!(fs::read_to_string(rig.path("lookups")).unwrap(), ".");
    assert!(!rig.stderr().contains("is failing"), "{}", rig.stderr());
}

#[test]
fn otlp_finds_a_collector_that_returns_without_a_name_service_and_one_that_has_moved() {
    let (mut rig, mut collector) = start(OTLP);
    let port = collector.local_addr().unwrap().port();
    rig.append_numbers(0..1);
    Request::receive(&collector).accept();
    for (number, named, host) in [(1, "", "127.0.0.1"), (2, "127.0.0.2", "127.0.0.2")] {
        drop(collector);
        fs::write(rig.path("address"), named).unwrap();
        fs::remove_file(rig.path("lookups")).unwrap();
        rig.append_numbers(number..number + 1);
        eventually("shmqd asks again", || rig.path("lookups").exists());
        collector = TcpListener::bind((host, port)).unwrap();
        assert_eq!(Request::receive(&collector).accept(), [number.to_string()]);
    }
}

#[test]
fn otlp_is_failing_while_no_thread_can_be_started_for_its_first_look_up() {
    let (mut rig, collector) = start(OTLP);
    rig.wait_for_message("serving");
    fs::write(rig.path("no-threads"), "").unwrap();
    rig.append_numbers(0..1);
    rig.wait_for_message("cannot start a thread to look the host up");
    fs::remove_file(rig.path("no-threads")).unwrap();
    assert_eq!(Request::receive(&collector).accept(), ["0"]);
}

#[test]
fn syslog_connects_to_the_last_known_address_when_the_name_service_fails() {
    let (mut rig, collector) = start("type = 'syslog'\naddress = 'tcp://");
    rig.append_numbers(0..1);
    accept(&collector).read_exact(&mut [0]).unwrap();
    fs::remove_file(rig.path("address")).unwrap();
    eventually("shmqd connects again", || {
        rig.append_numbers(1..2);
        collector.accept().is_ok()
    });
}
