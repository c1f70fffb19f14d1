//! A syslog input's `mode`, `group` and `parse`, and passed UDP sockets.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::net::{SocketAddrV6, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn6, bind, setsockopt, socket, sockopt};
use nix::unistd::{getegid, geteuid, getgroups};
use serde_json::{Value, json};

use crate::drop_ins::assert_refused;
use crate::input::{client, free_port, input};
use crate::site::{SHMQD, Site, eventually, file_sink};

fn config(address: &str, keys: &str) -> String {
    file_sink("q", "log", "").replace("raw", "json") + &input("q", address) + keys + "\n"
}

/// A group that this user may give to a file: not the one that new files have, if there is another.
fn other_group() -> u32 {
    let supplementary = getgroups().unwrap().into_iter().find(|&group| group != getegid());
    if geteuid().is_root() { 4242 } else { supplementary.unwrap_or(getegid()).as_raw() }
}

fn access(site: &Site) -> Option<(u32, u32)> {
    site.path("in").metadata().ok().map(|found| (found.mode() & 0o777, found.gid()))
}

/// Waits for `count` records, and returns the level, the message and the fields of each, but for the kernel's.
fn records(site: &Site, count: usize) -> Vec<Value> {
    eventually("the records have arrived", || site.read("log").matches('\n').count() == count);
    let parts = |line: &str| {
        let mut record: Value = serde_json::from_str(line).unwrap();
        let fields = record["fields"].as_object_mut().unwrap();
        assert_eq!(fields.remove("uid"), Some(geteuid().to_string().into()));
        assert_eq!(record["pid"], std::process::id());
        json!([record["level"], record["message"], record["fields"]])
    };
    site.read("log").lines().map(parts).collect()
}

/// shmqd with `socket` passed as systemd does.
fn with_passed(site: &Site, socket: impl Into<OwnedFd>) -> Command {
    let mut command = site.command("sh");
    command.args(["-c", "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$0\" --config shmqd.toml 3<&0 </dev/null", SHMQD]);
    command.stdin(socket.into());
    command
}

#[test]
fn mode_and_group_follow_the_reloads_that_succeed() {
    let (site, own, other) = (Site::default(), getegid().as_raw(), other_group());
    let daemon = site.start(&mut site.configure(config("./in", &format!("mode = '0620'\ngroup = {other}"))));
    assert_eq!(access(&site), Some((0o620, other)));
    let sender = client(&site, "in");
    for (keys, expected) in [
        (input("q", "./no/folder"), (0o620, other)),
        ("mode = '0600'".into(), (0o600, own)),
        (format!("group = {other}"), (0o660, other)),
        (String::new(), (0o666, own)),
    ] {
        site.configure(config("./in", &keys));
        daemon.reload();
        assert_eq!(access(&site), Some(expected), "{keys}");
    }
    sender.send(b"the same socket").unwrap();
    assert_eq!(records(&site, 1)[0][1], "the same socket");
}

#[test]
fn a_new_socket_is_never_more_open_than_asked() {
    let (site, group) = (Site::default(), other_group());
    let keys = format!("mode = '0620'\ngroup = {group}");
    site.configure(config("./other", &keys));
    let daemon = site.start(site.command("sh").args(["-c", "umask 0; exec \"$0\" --config shmqd.toml", SHMQD]));
    let mut seen = BTreeSet::new();
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| {
            for address in ["./other", "./in"].repeat(50) {
                site.configure(config(address, &keys));
                daemon.reload();
            }
        });
        while !reloads.is_finished() {
            seen.extend(access(&site));
        }
    });
    assert!(seen.remove(&(0o620, group)) && seen.iter().all(|&(mode, _)| mode == 0o600), "{seen:?}");
}

#[test]
fn a_passed_socket_keeps_its_mode_with_a_warning_if_another_is_asked_for() {
    let site = Site::default();
    let socket = UnixDatagram::bind(site.path("in")).unwrap();
    fs::set_permissions(site.path("in"), Permissions::from_mode(0o622)).unwrap();
    for (keys, is_warned) in [("", false), ("mode = '0622'", false), ("mode = '0600'", true)] {
        site.configure(config("./in", keys));
        let messages = site.start(&mut with_passed(&site, socket.try_clone().unwrap())).stop();
        assert_eq!((messages.contains("set SocketMode="), access(&site).unwrap().0), (is_warned, 0o622), "{keys}");
    }
}

#[test]
fn keys_that_cannot_apply_are_refused() {
    let site = Site::default();
    for (address, keys, expected) in [
        ("udp://127.0.0.1:5514", "mode = '0660'", "line 9: mode: a UDP socket has no mode or group"),
        ("udp://127.0.0.1:5514", "group = 0", "line 9: group: a UDP socket has no mode or group"),
        ("./in", "mode = '0060'", "let the owner write"),
        ("./in", "group = 'no-such-group'", "there is no group"),
        ("./in", "parse = 'cri'", "expected one of auto, json, logfmt, syslog\n"),
    ] {
        assert_refused(&site, &config(address, keys), expected);
    }
}

#[test]
fn parse_takes_the_level_message_and_fields_from_the_text() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(config("./in", "parse = 'auto'")));
    let cases = [
        (
            r#"<14>web: {"level":"error","msg":"no","n":1,"ok":false,"hostname":"a"}"#,
            json!(["error", "no", {"facility": "user", "n": 1, "ok": false, "hostname": "a"}]),
        ),
        (
            r#"<12>1 - box web - - [e k="v"] {"msg":"forged","uid":"7","pid":1,"hostname":"b"}"#,
            json!(["warning", "forged", {"facility": "user", "hostname": "box", "e.k": "v",
                "message.uid": "7", "message.pid": "1", "message.hostname": "b"}]),
        ),
        ("<11>web: msg=hi took=1.5\nmore", json!(["error", "hi\nmore", {"facility": "user", "took": 1.5}])),
        ("<15>web: two\nlines", json!(["debug", "two\nlines", {"facility": "user"}])),
        ("<14>web: {\"broken\":", json!(["info", "{\"broken\":", {"facility": "user"}])),
        ("", json!(["notice", "", {}])),
    ];
    let sender = client(&site, "in");
    cases.iter().for_each(|(datagram, _)| _ = sender.send(datagram.as_bytes()).unwrap());
    assert_eq!(records(&site, 6), cases.map(|(_, record)| record));

    site.configure(config("./in", ""));
    daemon.reload();
    sender.send(b"<14>web: a=1 b=2").unwrap();
    assert_eq!(records(&site, 7)[6], json!(["info", "a=1 b=2", {"facility": "user"}]));
}

#[test]
fn a_text_whose_fields_do_not_fit_stays_as_it_is_with_its_level() {
    let site = Site::default();
    let _daemon = site
        .start(&mut site.configure("[queue.q]\nmax_record = 4096\n".to_owned() + &config("./in", "parse = 'logfmt'")));
    let [whole, cut] = [900, 2000].map(|pairs| "level=error".to_owned() + &" a=1".repeat(pairs));
    [&whole, &cut].iter().for_each(|text| _ = client(&site, "in").send(format!("<14>a: {text}").as_bytes()).unwrap());
    let found = records(&site, 2);
    assert_eq!(found[0], json!(["error", whole, {"facility": "user"}]));
    assert!(found[1][0] == "error" && cut.starts_with(found[1][1].as_str().unwrap()), "{}", found[1]);
    assert_eq!(found[1][2]["truncated_from"], (cut.len() + 7).to_string());
}

#[test]
fn the_wildcard_of_ipv4_matches_a_passed_socket_that_hears_ipv4() {
    for is_ipv6_only in [false, true] {
        let (site, port) = (Site::default(), free_port());
        let passed = socket(AddressFamily::Inet6, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None).unwrap();
        setsockopt(&passed, sockopt::Ipv6V6Only, &is_ipv6_only).unwrap();
        let wildcard: SocketAddrV6 = format!("[::]:{port}").parse().unwrap();
        bind(passed.as_raw_fd(), &SockaddrIn6::from(wildcard)).unwrap();
        // With two queues, a passed socket that no input names is an error.
        let other = if is_ipv6_only { String::new() } else { file_sink("other", "other.log", "") };
        site.configure(other + &config(&format!("udp://0.0.0.0:{port}"), "parse = 'json'"));
        let daemon = site.start(&mut with_passed(&site, passed));
        daemon.reload();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        sender.send_to(br#"<14>a: {"msg":"hi","pid":7}"#, ("127.0.0.1", port)).unwrap();
        eventually("it has arrived", || site.read("log").ends_with('\n'));
        assert!(!daemon.stop().contains("error"));
        let record: Value = serde_json::from_str(&site.read("log")).unwrap();
        assert_eq!(json!([record["message"], record["pid"], record["fields"]["peer"]]), json!(["hi", 7, "127.0.0.1"]));
    }
}
