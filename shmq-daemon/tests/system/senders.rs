//! The syslog input with real senders, each pointed at a private socket.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::site::{Site, eventually};

const HANDLER: &str = r#"python3 -c '
import logging.handlers, sys
address = ("127.0.0.1", int(sys.argv[1])) if sys.argv[1].isdigit() else sys.argv[1]
handler = logging.handlers.SysLogHandler(address, "local3")
handler.ident = sys.argv[2]
logging.getLogger().addHandler(handler)
logging.error("a: b" if handler.ident else "a b")'"#;

/// Python's module calls glibc's `syslog`, whose /dev/log is a link in a private /dev.
const GLIBC: &str = r#"unshare --mount sh -ec 'mount -t tmpfs none /dev; ln -s "$PWD/in" /dev/log
exec python3 -c "import syslog as s; s.openlog(\"app\", $0, s.LOG_LOCAL3); s.syslog(s.LOG_ERR, \"a: b\")"'"#;

const LOGGER: &str = "logger -t app -p local3.err";

#[test]
fn logger_python_and_glibc_arrive_with_their_levels_tags_and_pids() {
    let site = Site::default();
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let daemon =
        site.start(&mut site.shmqd(&format!("-q q -o log -f json --listen ./in --listen udp://127.0.0.1:{port}")));
    let mut count = 0;
    let mut send = |script: String, tag: &str, message: &str| {
        let mut sender = site.command("sh").args(["-c", &format!("exec {script}")]).spawn().unwrap();
        assert!(sender.wait().unwrap().success(), "{script}");
        count += 1;
        eventually("the record is written", || site.read("log").matches('\n').count() == count);
        let record: Value = serde_json::from_str(site.read("log").lines().last().unwrap()).unwrap();
        let found = json!([record["level"], record["fields"]["facility"], record["tag"], record["message"]]);
        assert_eq!(found, json!(["error", "local3", tag, message]), "{script}");
        (record["pid"] == sender.id(), record["fields"].clone())
    };

    let modes = ["", "-i", "--rfc3164", "--rfc5424", "--rfc5424=notq,notime,nohost", "--octet-count", "--msgid m"];
    for mode in modes {
        assert!(send(format!("{LOGGER} -u in -d {mode} 'a: b'"), "app", "a: b").0, "{mode}");
        let (is_its_pid, fields) = send(format!("{LOGGER} -n 127.0.0.1 -P {port} -d {mode} 'a: b'"), "app", "a: b");
        assert!(is_its_pid == (mode == "-i") && fields["peer"] == "127.0.0.1", "{mode}");
    }
    let data = r#"--rfc5424=notq --sd-id zoo@123 --sd-param 'tiger="a \"b\" \]"'"#;
    assert_eq!(send(format!("{LOGGER} -u in -d {data} x"), "app", "x").1["zoo@123.tiger"], "a \"b\" ]");

    assert!(send(format!("{HANDLER} in ''"), "syslog", "a b").0);
    assert!(send(format!("{HANDLER} in 'app: '"), "app", "a: b").0);
    send(format!("{HANDLER} {port} 'app: '"), "app", "a: b");
    for options in ["0", "s.LOG_PID"] {
        assert!(send(format!("{GLIBC} {options}"), "app", "a: b").0);
    }
    std::fs::set_permissions(site.path("."), PermissionsExt::from_mode(0o755)).unwrap();
    let (_, fields) = send(format!("setpriv --reuid 65534 {LOGGER} -u in -d x"), "app", "x");
    assert_eq!(fields["uid"], "65534");
    daemon.stop();
}
