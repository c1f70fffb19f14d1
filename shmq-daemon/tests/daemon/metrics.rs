//! `/metrics` and `/healthz`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::symlink;

use crate::site::{Daemon, Site, append, deliver, eventually, file_sink};

/// The latest address that the daemon has announced.
pub fn address(daemon: &Daemon) -> String {
    daemon.messages().rsplit("http://").next().unwrap().split('/').next().unwrap().into()
}

fn ask(address: &str, request: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

pub fn get(address: &str, path: &str) -> String {
    ask(address, &format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
}

#[test]
fn metrics_and_health_follow_the_sink_whatever_other_clients_do() {
    let site = Site::default();
    symlink("/dev/full", site.path("log")).unwrap();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut site.shmqd("-q app -o log --metrics 127.0.0.1:0"));
    let address = address(&daemon);
    let idlers: Vec<_> = (0..100).map(|_| TcpStream::connect(&address).unwrap()).collect();
    (&idlers[99]).write_all(b"GET /met").unwrap();
    assert!(get(&address, "/healthz").starts_with("HTTP/1.1 200"));

    append(&mut producer, 0..5);
    eventually("it is unhealthy", || get(&address, "/healthz").starts_with("HTTP/1.1 503"));
    assert!(get(&address, "/healthz").contains("No space left"));
    let series = |name: &str, value| {
        format!("\nshmq_sink_{name}{{queue=\"app\",sink=\"file {}\"}} {value}\n", site.path("log").display())
    };
    let metrics = get(&address, "/metrics?x=1");
    assert!(metrics.contains(&series("up", 0)) && metrics.contains(&series("backlog_records", 5)), "{metrics}");

    std::fs::remove_file(site.path("log")).unwrap();
    deliver(&mut producer, 5..7);
    assert!(get(&address, "/metrics").contains(&series("delivered_records_total", 7)));
    assert!(get(&address, "/healthz").ends_with("\r\n\r\nok\n"));
    for (request, status) in
        [("GET / HTTP/1.0\r\n\r\n", 404), ("POST /metrics HTTP/1.1\r\n\r\n", 405), ("\x16\x03", 400)]
    {
        assert!(ask(&address, request).starts_with(&format!("HTTP/1.1 {status}")), "{request:?}");
    }
    assert!(ask(&address, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
    daemon.stop();
}

#[test]
fn the_port_follows_the_configuration_and_one_that_is_taken_is_refused() {
    let site = Site::default();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let with = |top: &str| site.configure(format!("{top}\n{}", file_sink("app", "log", "")));
    let busy = format!("metrics = '{}'", taken.local_addr().unwrap());
    let (code, messages) = site.run(&mut with(&busy));
    assert!(code == Some(1) && messages.contains("cannot serve metrics on"), "{messages}");

    let daemon = site.start(&mut with(""));
    assert!(!daemon.messages().contains("metrics"));
    with("metrics = '127.0.0.1:0'");
    daemon.reload();
    with(&busy);
    daemon.reload();
    daemon.wait_for("the old configuration stays in force: cannot serve metrics");
    assert!(get(&address(&daemon), "/metrics").contains("shmq_consumer_up{queue=\"app\"} 1"));
    with("");
    daemon.reload();
    assert!(TcpStream::connect(address(&daemon)).is_err());
}
