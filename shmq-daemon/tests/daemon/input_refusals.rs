//! Inputs that must not be: on a socket that is served, fed by their own sinks, or mistyped.

use std::fs;
use std::net::UdpSocket;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

use crate::input::{client, input};
use crate::site::{Site, file_sink};

/// What `--check` says against `text`. It neither binds nor sends to any address there.
fn check(site: &Site, text: &str) -> Option<String> {
    let (code, messages) = site.run(site.configure(text).arg("--check"));
    (code != Some(0)).then_some(messages)
}

fn syslog_sink(queue: &str, address: &str) -> String {
    format!("[[queue.{queue}.sink]]\ntype = 'syslog'\naddress = '{address}'\n")
}

#[test]
fn what_somebody_else_has_is_never_taken_over() {
    let site = Site::default();
    let served = UnixDatagram::bind(site.path("served")).unwrap();
    let _stream = UnixListener::bind(site.path("stream")).unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    symlink("served", site.path("link")).unwrap();
    fs::write(site.path("file"), "precious").unwrap();
    let udp = format!("udp://{}", udp.local_addr().unwrap());
    for address in ["./served", "./link", "./stream", &udp, "./file"] {
        let (code, messages) = site.run(&mut site.shmqd(&format!("--queue q --listen {address}")));
        let cause = if address == "./file" { "is no socket" } else { "serves it already" };
        assert!(code == Some(1) && messages.contains(cause), "{address}: {messages}");
    }
    client(&site, "link").send(b"still").unwrap();
    assert_eq!((served.recv(&mut [0; 8]).unwrap(), site.read("file")), (5, "precious".into()));
}

#[test]
fn the_socket_of_a_killed_daemon_is_replaced_and_a_link_to_it_kept() {
    let site = Site::default();
    symlink("in", site.path("link")).unwrap();
    let start = || site.start(&mut site.shmqd("--queue q --output log --format raw --listen ./link"));
    drop(start());
    assert!(site.path("in").exists());
    let daemon = start();
    client(&site, "link").send(b"again").unwrap();
    daemon.stop();
    assert!(site.path("link").is_symlink());
    assert_eq!(site.read("log"), "again\n");
}

#[test]
fn a_sink_that_would_feed_its_own_input_is_refused() {
    let site = Site::default();
    fs::create_dir(site.path("journal")).unwrap();
    symlink("in", site.path("link")).unwrap();
    symlink("journal/dev-log", site.path("log")).unwrap();
    let pairs = [
        ("./in", "./in", true),
        ("./in", "./link", true),
        ("./link", "journal/../in", true),
        ("./journal/syslog", "./log", true),
        ("./in", "./log", false),
        ("udp://127.0.0.1:5514", "udp://localhost:5514", true),
        ("udp://0.0.0.0:5514", "udp://127.0.0.9:5514", true),
        ("udp://[::]:5514", "udp://127.0.0.1:5514", true),
        ("udp://127.0.0.1:5514", "udp://0.0.0.0:5514", true),
        ("udp://127.0.0.1:5514", "udp://127.0.0.2:5514", false),
        ("udp://127.0.0.1:514", "udp://127.0.0.1:5514", false),
        ("udp://127.0.0.1:5514", "tcp://127.0.0.1:5514", false),
    ];
    let is_loop = |text: String| check(&site, &text).inspect(|said| assert!(said.contains("would feed"), "{said}"));
    for (from, to, expected) in pairs {
        assert_eq!(is_loop(input("q", from) + &syslog_sink("q", to)).is_some(), expected, "{from} to {to}");
    }
    let journald = "[[queue.q.sink]]\ntype = 'journald'\nsocket = 'journal/socket'\n";
    assert!(is_loop(input("q", "journal/syslog") + journald).is_some());
    let chain = input("a", "./a") + &syslog_sink("a", "./b") + &input("b", "./b");
    assert!(is_loop(chain.clone() + &file_sink("b", "b.log", "")).is_none());
    assert!(is_loop(chain.clone() + &syslog_sink("b", "./a")).is_some());

    let (code, messages) = site.run(&mut site.configure(chain + &syslog_sink("b", "./a")));
    assert!(code == Some(1) && messages.contains("would feed"), "{messages}");
}

#[test]
fn a_stdout_that_journald_would_forward_to_the_input_is_refused() {
    let site = Site::default();
    fs::create_dir(site.path("journal")).unwrap();
    let _journald = UnixListener::bind(site.path("journal/stdout")).unwrap();
    for output in ["-", "/dev/stdout"] {
        let stdout = OwnedFd::from(UnixStream::connect(site.path("journal/stdout")).unwrap());
        let (code, messages) =
            site.run(site.shmqd(&format!("-q q -o {output} --listen journal/syslog")).stdout(stdout));
        assert!(code == Some(1) && messages.contains("would feed"), "{messages}");
    }
}

#[test]
fn a_faulty_input_is_named() {
    let site = Site::default();
    let faults = [
        (input("q", "in"), "line 3: address: \"in\" is not an address"),
        (input("q", "~/in"), "no full path"),
        (input("q", "tcp://127.0.0.1:1"), "takes datagrams"),
        (input("q", "udp://example.invalid:1"), "has no IP address"),
        (input("q", &format!("./{}", "x".repeat(108))), "107 bytes"),
        (input("q", "./in") + &input("q", "././in"), "is an input already"),
        (input("q", "./in") + "port = 1\n", "unknown key `port`"),
        (input("q", "./in").replace("syslog", "tcp"), "a type of input"),
        ("[[queue.q.input]]\naddress = './in'\n".into(), "has no `type`"),
        ("[[queue.q.input]]\ntype = 'syslog'\n".into(), "has no `address`"),
    ];
    for (text, cause) in faults {
        let said = check(&site, &(text + &file_sink("q", "log", ""))).unwrap();
        assert!(said.contains(cause), "{said}");
    }
    assert_eq!(check(&site, &(input("q", " UDP://LocalHost:5514 ") + &file_sink("q", "log", ""))), None);
}
