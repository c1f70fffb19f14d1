//! Secrets reach their destination, and show nowhere else.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::drop_ins::{assert_refused, write};
use crate::expansion::EXPAND;
use crate::metrics::{address, get};
use crate::site::{Daemon, PATIENCE, Site, append, deliver, eventually, file_sink};

/// A collector that answers when the test says so.
struct Collector(TcpListener);

impl Collector {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }

    /// Answers one request with `status`, and with its credentials unless that is 200. Returns those.
    fn answer(&self, status: u16) -> String {
        let mut accepted = None;
        eventually("a request comes", || self.0.accept().map(|(stream, _)| accepted = Some(stream)).is_ok());
        let mut stream = BufReader::new(accepted.unwrap());
        stream.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        let head: Vec<_> = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)).unwrap().to_owned();
        stream.read_exact(&mut vec![0; header("content-length: ").parse().unwrap()]).unwrap();
        let credentials = header("authorization: ");
        let body = if status == 200 { String::new() } else { format!("unknown: {credentials}") };
        let head = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.get_mut().write_all((head + &body).as_bytes()).unwrap();
        credentials
    }
}

fn otlp_sink(endpoint: &str, more: &str) -> String {
    format!("{EXPAND}metrics = '127.0.0.1:0'\n[[queue.app.sink]]\ntype = 'otlp'\nendpoint = '{endpoint}'\n{more}\n")
}

/// All that can be seen of the daemon. The queue's file has what `shmq stat` shows.
fn everything(site: &Site, daemon: &Daemon) -> String {
    let messages = daemon.messages();
    let announcement = messages.lines().find(|line| line.contains("/metrics")).unwrap();
    let address = announcement.split("http://").nth(1).unwrap().split('/').next().unwrap();
    [get(address, "/metrics"), get(address, "/healthz"), site.read("app"), daemon.messages()].concat()
}

#[test]
fn what_a_collector_echoes_is_masked() {
    // It is longer than what is shown of an answer.
    let token = "Z~7/".repeat(100);
    let header = |value: &str| format!("headers = {{ Authorization = 'Bearer {value}' }}");
    for (credentials, more, sent, trace) in [
        ("", header("${file:token}"), format!("Bearer {token}"), "Z~7"),
        ("", header("${PLAIN_NAME}"), format!("Bearer {token}"), "Z~7"),
        ("me:${WORD}@", String::new(), "Basic bWU6b3BlbiBzZXNhbWUh".into(), "b3Bl"),
    ] {
        let (site, collector) = (Site::default(), Collector::new());
        write(&site, "token", format!("{token}\n"));
        append(&mut site.producer("app"), 0..1);
        let mut command = site.configure(otlp_sink(&format!("http://{credentials}${{SERVER}}"), &more));
        command.env("PLAIN_NAME", &token).env("WORD", "open%20sesame!").env("SERVER", collector.address());
        let daemon = site.start(&mut command);
        assert_eq!(collector.answer(401), sent);
        daemon.wait_for("unknown: B");
        eventually("its status tells", || site.status("app").consumer_status.contains("***"));
        assert!(daemon.messages().contains(&format!("otlp http://{}/v1/logs", collector.address())));
        assert!(!everything(&site, &daemon).contains(trace), "{more}");
    }
}

#[test]
fn a_reload_reads_a_secret_again_and_keeps_the_old_one_if_it_cannot() {
    let (site, collector) = (Site::default(), Collector::new());
    let mut producer = site.producer("app");
    let mut sent_with = || {
        append(&mut producer, 0..1);
        let credentials = collector.answer(200);
        assert!(producer.flush(Some(PATIENCE)));
        credentials
    };
    write(&site, "token", "first-token\n");
    let config = otlp_sink(&format!("http://{}", collector.address()), "headers.Authorization = '${file:token}'");
    let daemon = site.start(&mut site.configure(config));
    assert_eq!(sent_with(), "first-token");
    write(&site, "token", "second-token\n");
    daemon.reload();
    assert_eq!(sent_with(), "second-token");
    fs::remove_file(site.path("token")).unwrap();
    mkfifo(&site.path("token"), Mode::S_IRWXU).unwrap();
    daemon.reload();
    assert_eq!(sent_with(), "second-token");
    assert!(daemon.stop().contains("token: it is a pipe"));
}

#[test]
fn an_error_that_quotes_a_value_is_masked_on_stderr_and_for_systemd() {
    let site = Site::default();
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let secret = "Z~7\"\n\u{1b}Z~7\\Z~7";
    write(&site, "token", secret);
    let mut command = site.configure(file_sink("app", "log", ""));
    command.env("NOTIFY_SOCKET", site.path("notify")).env("MY_TOKEN", secret.replace('Z', "Y")).env("SIZE", "big");
    let daemon = site.start(&mut command);
    for (value, shown) in [("${file:token}", "***"), ("a${MY_TOKEN}", "a***"), ("${SIZE}", "big")] {
        site.configure(format!("{EXPAND}[queue.app]\nsize = '{value}'\n"));
        daemon.reload();
        let expected = format!("line 3: size: \"{shown}\" is not a size");
        daemon.wait_for(&expected);
        let receive = || {
            let mut message = [0; 1024];
            let len = systemd.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..len]).into_owned()
        };
        let status = std::iter::repeat_with(receive).find(|message| message.contains("failed")).unwrap();
        assert!(status.contains(&expected), "{status}");
    }
    assert!(!daemon.stop().contains("~7"));
}

#[test]
fn a_masked_sink_keeps_its_spool_and_a_name_of_its_own() {
    let site = Site::default();
    let config = |paths: [&str; 2]| {
        let sinks = paths.map(|path| file_sink("app", &format!("later/{path}"), "spool = '1MiB'")).concat();
        format!("{EXPAND}state_dir = 'state'\nmetrics = '127.0.0.1:0'\n{sinks}")
    };
    fs::create_dir_all(site.path("later")).unwrap();
    let names = ["Z~7-one", "Z~7-two"];
    let logs = names.map(|name| site.path("later").join(name));
    logs.iter().for_each(|log| std::os::unix::fs::symlink("/dev/full", log).unwrap());
    let mut producer = site.producer("app");
    let mut command = site.configure(config(["${A_TOKEN}", "${B_TOKEN}"]));
    let daemon = site.start(command.env("A_TOKEN", names[0]).env("B_TOKEN", names[1]));
    deliver(&mut producer, 0..2);
    eventually("both fail", || site.status("app").consumer_status.matches("later/*** #").count() == 2);
    let metrics = get(&address(&daemon), "/metrics");
    let lines: Vec<_> = metrics.lines().filter(|line| line.starts_with("shmq_sink_buffer_capacity_bytes")).collect();
    assert!(lines.len() == 2 && lines[0] != lines[1], "{lines:?}");
    assert!(!everything(&site, &daemon).contains("Z~7"));
    drop(daemon);

    logs.iter().for_each(|log| fs::remove_file(log).unwrap());
    site.start(&mut site.configure(config(names))).stop();
    assert_eq!(logs.map(|log| fs::read_to_string(log).unwrap()), ["0\n1\n"; 2]);
}

#[test]
fn a_path_that_stat_shows_takes_no_secret() {
    let site = Site::default();
    write(&site, "token", "Z~7");
    for keys in ["state_dir = '${file:token}'", "queue.app.path = '${file:token}'"] {
        assert_refused(&site, &format!("{EXPAND}{keys}"), "cannot hold a secret");
    }
}
