//! Labels, redaction and `time_field`.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;

use serde_json::{Value as Json, json};
use shmq_core::{Inspector, Level, Log, Options, Queue, Value, WhenFull};
use shmq_figures::metrics::Sample;

use crate::site::{PATIENCE, Site, append, assert_same, eventually};

const JSON_SINK: &str = "[[queue.app.sink]]\ntype = 'file'\npath = 'log'\nformat = 'json'\n";

fn records(site: &Site, name: &str) -> Vec<Json> {
    site.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// What becomes of `logs` in a queue with these `keys`.
fn transformed(keys: &str, logs: &[Log<'_>]) -> Vec<Json> {
    let site = Site::default();
    site.producer("app").append_all(logs, WhenFull::Drop).unwrap();
    site.start(&mut site.configure(format!("[queue.app]\n{keys}\n{JSON_SINK}"))).stop();
    records(&site, "log")
}

fn masked(keys: &str, message: &str) -> String {
    transformed(keys, &[Log::new(Level::Info, message)])[0]["message"].as_str().unwrap().replace("[redacted]", "X")
}

#[test]
fn labels_come_first_with_their_types_and_a_records_own_field_stays() {
    let own = [("n", Value::from(1_u64)), ("env", "own".into())];
    let logs =
        [Log::new(Level::Info, "bare"), Log::new(Level::Info, "own").with_values(&own), Log::new(Level::Info, "bare")];
    let got = transformed("fields = { env = 'prod', shard = 3, k8s.pod = 'a\"b' }", &logs);
    let labels = json!({"env": "prod", "shard": 3, "k8s.pod": "a\"b"});
    assert_eq!((&got[0]["fields"], &got[2]["fields"]), (&labels, &labels));
    assert_eq!(got[1]["fields"], json!({"env": "prod", "shard": 3, "k8s.pod": "a\"b", "n": 1, "env#5": "own"}));
}

#[test]
fn the_flag_labels_every_queue_and_overrules_the_configuration_through_a_reload() {
    let site = Site::default();
    let mut command = site.configure(format!("[queue.app]\nfields = {{ env = 'test', zone = 'a' }}\n{JSON_SINK}"));
    let daemon = site.start(command.args(["--field", "env=a=b"]));
    let mut producer = site.producer("app");
    crate::site::deliver(&mut producer, 0..1);
    site.configure(JSON_SINK);
    daemon.reload();
    append(&mut producer, 1..2);
    daemon.stop();
    let fields: Vec<_> = records(&site, "log").iter().map(|record| record["fields"].clone()).collect();
    assert_eq!(fields, [json!({"zone": "a", "env": "a=b"}), json!({"env": "a=b"})]);
    assert_eq!(site.names(".app."), Vec::<String>::new());
}

#[test]
fn a_named_keys_value_is_masked_however_a_message_writes_it() {
    let cases = [
        ("login password=hunter2 ok", "login password=X ok"),
        ("PassWord = \"a \\\" b\" ok", "PassWord = \"X\" ok"),
        (r#"{"user":{"password":"a\\","n":1}}"#, r#"{"user":{"password":"X","n":1}}"#),
        (r#"{"password": 1234, "n": 1}"#, r#"{"password": X, "n": 1}"#),
        (r#"{"password":{"old":"}","new":["b"]},"n":1}"#, r#"{"password":X,"n":1}"#),
        (r#"body="{\"password\":\"a\\\"b\",\"n\":1}""#, r#"body="{\"password\":\"X\",\"n\":1}""#),
        ("{'password': b'abc', 'n': 1}", "{'password': b'X', 'n': 1}"),
        ("Proxy-Authorization: Basic abc==\nHost: h", "Proxy-Authorization: X\nHost: h"),
        ("authorization=Bearer abc.def next", "authorization=X next"),
        ("[password] => abc\n[n] => 1", "[password] => X\n[n] => 1"),
        ("GET /a?password=s&user=bob DB_PASSWORD=a&b", "GET /a?password=X&user=bob DB_PASSWORD=X"),
        (r"a\u0026password=s Authorization=Token s", r"a\u0026password=X Authorization=X"),
        ("\x1b[36mpassword\x1b[0m=s ok", "\x1b[36mpassword\x1b[0m=X ok"),
        ("password=\"never closed", "password=\"X"),
        ("wrong password for bob, mypassword=1 password=", "wrong password for bob, mypassword=1 password="),
    ];
    let logs = cases.map(|(message, _)| Log::new(Level::Info, message));
    for (record, (_, wanted)) in transformed("redact.keys = ['password', 'Authorization']", &logs).iter().zip(cases) {
        assert_eq!(record["message"].as_str().unwrap().replace("[redacted]", "X"), wanted);
    }
}

#[test]
fn a_pattern_masks_its_first_group_or_its_match_and_overlaps_are_one() {
    let keys = r"redact.patterns = ['token=(\S+)', '\d{4}-\d{4}', 'a=(\w+)|b=(\w+)', '4-5678-\w+', 'z*']";
    assert_eq!(masked(keys, "token=é1 1234-5678-ab b=2 token=3"), "token=X X b=X token=X");
    let cut = Log::new(Level::Info, b"token=ab\xFFcd e");
    assert_eq!(transformed(keys, &[cut])[0]["message"], "token=[redacted] e");
}

#[test]
fn fields_are_masked_at_any_depth_and_stay_json() {
    let nested =
        br#"{"a":[{"PASS\u0057ORD":{"x":[1,"]"]},"n":1.50}],"url":"/?token=\u0061bc d","card":12345678,"token":"t"}"#;
    let values = [
        ("Password", Value::from(5_u64)),
        ("user.password", "p".into()),
        ("passwords", "kept".into()),
        ("token", "abc".into()),
        ("body", Value::Json(nested)),
        ("broken", Value::Json(br#"{"password":"p""#)),
        ("pin", "p".into()),
        ("n", 7_u64.into()),
    ];
    let keys = r#"redact = { keys = ['password'], patterns = ['token=(\S+)', '^\d{8}$', '"pin":"([^"]+)"'] }"#;
    let got = &transformed(keys, &[Log::new(Level::Info, "m").with_values(&values)])[0]["fields"];
    let body = json!({"a": [{"PASSWORD": "X", "n": 1.5}], "url": "/?token=X d", "card": "X", "token": "X"});
    let broken = r#"{"password":"X""#;
    let wanted = json!({"Password": "X", "user.password": "X", "passwords": "kept", "token": "X", "body": body, "broken": broken, "pin": "X", "n": 7});
    assert_eq!(got.to_string().replace("[redacted]", "X"), wanted.to_string());
}

#[test]
fn no_sink_spool_or_dump_gets_the_secret_of_a_deferred_message() {
    let site = Site::default();
    let away = "[[queue.app.sink]]\ntype = 'file'\npath = 'blocked/log'\nspool = '1MiB'\n";
    let dump = "[[queue.app.sink]]\ntype = 'dump'\npath = 'dumps'\n";
    let keys = "history = '1MiB'\nredact.keys = 'password'\nfields.env = 'prod'";
    fs::write(site.path("blocked"), "").unwrap();
    let config = format!("state_dir = 'state'\nstop_timeout = '0s'\n[queue.app]\n{keys}\n{JSON_SINK}{away}{dump}");
    let daemon = site.start(&mut site.configure(config));
    let (mut producer, secret) = (site.producer("app"), String::from("hunter2"));
    shmq_core::log!(producer, Level::Error, "login {}={}", "password", secret).unwrap();
    daemon.wait_for("has written");
    assert!(producer.flush(Some(PATIENCE)));
    daemon.stop();
    let files =
        ["state", "dumps"].map(|folder| fs::read_dir(site.path(folder)).unwrap().map(|file| file.unwrap().path()));
    let files: Vec<_> = files.into_iter().flatten().chain([site.path("log")]).collect();
    assert_eq!(files.len(), 3, "{files:?}");
    for text in files.iter().map(|path| crate::site::read(path)) {
        assert!(text.contains("login password=[redacted]") && text.contains("prod") && !text.contains("hunter2"));
    }
}

#[test]
fn a_record_at_the_limit_passes_a_spool_with_labels_and_a_mask_for_every_other_byte() {
    let site = Site::default();
    let queue = Queue::create(site.path("app"), &Options::new().size(1 << 20).max_record(32 << 10)).unwrap();
    queue.producer("test").unwrap().append("a ".repeat(16 << 10).as_bytes()).unwrap();
    let keys = format!("redact.patterns = 'a'\nfields.long = '{}'", "x".repeat(4000));
    let daemon =
        site.start(&mut site.configure(format!("state_dir = 'state'\n[queue.app]\n{keys}\n{JSON_SINK}spool = '1MiB'")));
    daemon.stop();
    let message = records(&site, "log")[0]["message"].as_str().unwrap().replace("[redacted]", "*");
    assert_same(&message, &"* ".repeat(16 << 10));
}

#[test]
fn a_record_is_dated_by_its_field_and_a_backlogs_age_is_not() {
    let site = Site::default();
    let times = [
        Value::from("2020-01-02T03:04:05.5+01:00"),
        1_577_930_645_500_u64.into(),
        "2020-01-02 11:04:05,5".into(),
        "soon".into(),
    ];
    for time in times {
        let values = [("at", time)];
        site.producer("app").append_all([Log::new(Level::Info, "m").with_values(&values)], WhenFull::Drop).unwrap();
    }
    fs::write(site.path("blocked"), "").unwrap();
    let sink = JSON_SINK.replace("'log'", "'blocked/log'");
    let mut command =
        site.configure(format!("state_dir = 'state'\n[queue.app]\ntime_field = 'at'\n{sink}spool = '1MiB'"));
    let daemon = site.start(command.env("TZ", "XXX-9"));
    daemon.wait_for("is failing");
    let sink = || Sample::of(&Inspector::open(site.path("app")).unwrap()).unwrap().sinks.remove(0);
    eventually("the records are in the spool", || site.status("app").pending == 0);
    assert!(sink().backlog == 4 && sink().buffer.unwrap().oldest_age_seconds < 600.0);
    fs::remove_file(site.path("blocked")).unwrap();
    daemon.stop();
    let got = records(&site, "blocked/log");
    assert!(
        got[..3].iter().all(|record| record["time"].as_str().unwrap().starts_with("2020-01-02T02:04:05.5")),
        "{got:?}"
    );
    assert!(!got[3]["time"].as_str().unwrap().starts_with("2020") && got[3]["fields"]["at"] == "soon");
}

#[test]
fn files_stay_exactly_once_when_the_transforms_change_across_a_kill() {
    let all = ["", "fields.env = 'a'", "fields.env = 'b'\nredact.patterns = 'n(o)'", "time_field = 'at'"];
    let sinks = [("log", "", "log"), ("{tag}.log", "", "test.log"), ("log", "spool = '1MiB'", "log")];
    for (index, (before, after)) in [(0, 1), (1, 2), (2, 0), (3, 2), (1, 3)].into_iter().enumerate() {
        for (path, later, name) in sinks {
            let site = Site::default();
            let sink = JSON_SINK.replace("'log'", &format!("'{path}'"));
            let config = |keys: &str, more: &str| format!("state_dir = 'state'\n[queue.app]\n{keys}\n{sink}{more}");
            let values = [("at", Value::from(1_600_000_000_u64))];
            let messages: Vec<_> = (0..100).map(|number| format!("no {number}")).collect();
            let logs = messages.iter().map(|message| Log::new(Level::Info, message).with_values(&values));
            site.producer("app").append_all(logs, WhenFull::Drop).unwrap();
            // The kill comes after the write, and before that is committed.
            let fault = if path == "log" { "commit:kill:2" } else { "commit:kill:4" };
            assert_eq!(
                site.spawn(site.configure(config(all[before], "")).env("SHMQ_FAULT", fault)).wait().signal(),
                Some(9)
            );
            let written = site.read(name);
            assert_eq!(written.lines().count(), 100);
            let cut = written.len() / 2 + index;
            File::options().write(true).open(site.path(name)).unwrap().set_len(cut as u64).unwrap();

            site.start(&mut site.configure(config(all[after], later))).stop();
            let number =
                |record: &Json| record["message"].as_str().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
            let numbers: Vec<usize> = records(&site, name).iter().map(number).collect();
            assert_eq!(numbers, Vec::from_iter(0..100), "{before} to {after} in {path} with {later:?}");
            assert!(site.read(name).starts_with(&written[..cut]) && site.names(".app.").is_empty());
        }
    }
}

#[test]
fn wrong_and_huge_rules_are_refused_with_their_line_and_without_the_pattern() {
    let cases = [
        ("redact.patterns = ['ok', 'hunter2(']".into(), "pattern 2 is wrong: unclosed group"),
        (r"redact.patterns = '((\w{100}){100}){100}hunter2'".into(), "pattern 1 would take over 4096 KiB"),
        (format!("redact.patterns = '{}'", "hunter2".repeat(500_000)), "pattern 1 has 3500000 bytes"),
        ("redact.keys = ['']".into(), "key 1 has 0 bytes"),
        ("redact = { key = 'a' }".into(), "unknown key `key`"),
        ("fields = 'a=b'".into(), "expected a table such as"),
        ("fields = { a = [1] }".into(), "the field \"a\" is no string"),
        (format!("fields.a = '{}'", "x".repeat(5000)), "give 4096 at most"),
        ("time_field = ''".to_owned(), "expected a field's name"),
    ];
    for (keys, wanted) in cases {
        let site = Site::default();
        let (code, said) = site.run(site.configure(format!("[queue.app]\n{keys}\n{JSON_SINK}")).arg("--check"));
        assert!(
            code == Some(1) && said.contains("line 2") && said.contains(wanted) && !said.contains("hunter2"),
            "{said}"
        );
    }
}
