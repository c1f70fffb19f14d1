//! `expand`: variables and files in values.

use std::fs::File;

use nix::sys::stat::Mode;
use nix::unistd::{gethostname, mkfifo};

use crate::drop_ins::{assert_refused, write};
use crate::site::{Site, deliver, file_sink};

pub const EXPAND: &str = "expand = true\n";

#[test]
fn variables_and_files_are_put_in_once() {
    let site = Site::default();
    write(&site, "keys/lf", "one\n\n");
    write(&site, "keys/windows", "\u{feff}two\r\n");
    write(&site, "keys/syntax", "${A}");
    let host = gethostname().unwrap().into_string().unwrap();
    let cases = [
        ("${A}-${A}", "a-a"),
        ("${A:-no}${UNSET:-b}${EMPTY:-c}${EMPTY}", "abc"),
        ("${UNSET:-${A}}${A:-${UNSET}}", "aa"),
        ("${UNSET:-{queue}}", "app"),
        ("$$A$${A}$A$", "$A${A}$A$"),
        ("${SYNTAX}", "${A}$$'\"\n[x]"),
        ("${HOSTNAME}", &host),
        ("${file:keys/lf}", "one\n"),
        ("${file:${KEYS}/windows}", "two"),
        ("${file:keys/syntax}", "${A}"),
    ];
    let sinks: String = (0..).zip(cases).map(|(n, (text, _))| file_sink("app", &format!("={n}{text}"), "")).collect();
    let mut command = site.configure(format!("{EXPAND}[queue.app]\nproducers = '${{N}}'\n{sinks}"));
    command.envs([("A", "a"), ("EMPTY", ""), ("SYNTAX", cases[5].1), ("KEYS", "keys"), ("N", "20")]);
    let daemon = site.start(&mut command);
    deliver(&mut site.producer("app"), 0..1);
    assert!(!daemon.stop().contains("warning"));
    assert_eq!(site.names("="), (0..).zip(cases).map(|(n, (_, name))| format!("={n}{name}")).collect::<Vec<_>>());
    assert_eq!(site.queue("app").max_producers(), 20);
}

#[test]
fn expand_holds_for_its_file_and_those_that_it_includes() {
    let site = Site::default();
    let sink = |name: &str| file_sink("app", &format!("{}${{A}}", site.path(name).display()), "");
    write(&site, "on.toml", format!("{EXPAND}include = ['${{FOLDER}}/*']\n{}", sink("=on")));
    write(&site, "[x]/heir", sink("=heir"));
    write(&site, "[x]/off", format!("expand = false\n{}", sink("=off")));
    let mut command = site.configure(format!("include = ['on.toml']\n{}", sink("=main")));
    let daemon = site.start(command.envs([("A", "-a"), ("FOLDER", "[x]")]));
    deliver(&mut site.producer("app"), 0..1);
    assert_eq!(daemon.stop().matches("warning").count(), 1);
    assert_eq!(site.names("="), ["=heir-a", "=main${A}", "=off${A}", "=on-a"]);
}

#[test]
fn without_expand_a_value_stays_and_gets_a_warning_that_does_not_show_it() {
    let site = Site::default();
    let config = file_sink("app", "=hush$$${A}", "");
    let (code, message) = site.run(site.configure(&config).arg("--check"));
    let warning = "warning: shmqd.toml, line 3: `queue.app.sink.path` has a `${`";
    assert!(code == Some(0) && message.contains(warning) && !message.contains("hush"), "{message}");

    let daemon = site.start(site.configure(&config).env("A", "a"));
    daemon.reload();
    deliver(&mut site.producer("app"), 0..1);
    assert_eq!(daemon.stop().matches(warning).count(), 2);
    assert_eq!(site.read("=hush$$${A}"), "0\n");
    assert_eq!(site.run(site.configure(format!("log_level = 'error'\n{config}")).arg("--check")), (Some(0), "".into()));
}

#[test]
fn what_cannot_be_put_in_is_refused_with_its_line() {
    let site = Site::default();
    mkfifo(&site.path("fifo"), Mode::S_IRWXU).unwrap();
    File::create(site.path("huge")).unwrap().set_len(1 << 30).unwrap();
    write(&site, "large", "x".repeat(60_000));
    write(&site, "binary", b"\xff");
    for (text, expected) in [
        ("${UNSET}", "the variable UNSET is not set"),
        ("${A", "a `${` has no `}`"),
        ("${A:-{b}", "a `${` has no `}`"),
        ("${A:?b}", "expected ${NAME}, "),
        ("${}", "expected ${NAME}, "),
        ("${file:}", "expected ${NAME}, "),
        ("${file:/dev/zero}", "cannot read /dev/zero: it is a device"),
        (&"${file:large}".repeat(20), "the variables and files add up to over 1 MiB"),
    ] {
        assert_refused(&site, &(EXPAND.to_owned() + &file_sink("app", text, "")), &format!("line 4: path: {expected}"));
    }
    for (name, expected) in [
        ("gone", "No such file"),
        ("fifo", "it is a pipe"),
        ("huge", "it has 64 KiB or more"),
        ("binary", "line 1 is not"),
    ] {
        let config = EXPAND.to_owned() + &file_sink("app", &format!("${{file:{name}}}"), "");
        assert_refused(&site, &config, &format!("line 4: path: cannot read {}: {expected}", site.path(name).display()));
    }
}
