//! What `--check` makes of these sinks' settings. It connects to nothing.

use std::process::Output;

use crate::rig::Rig;

fn check(rig: &Rig, sink: &str) -> Output {
    let (kind, keys) = sink.split_once(' ').unwrap_or((sink, ""));
    rig.command(&format!("type = '{kind}'\n{keys}")).arg("--check").output().unwrap()
}

#[test]
fn the_usual_ways_to_write_an_address_are_understood() {
    let rig = Rig::new();
    for sink in [
        "journald",
        "syslog",
        "syslog address = 'unix:./socket'",
        "syslog address = 'UDP://localhost'",
        "syslog address = 'tcp://[::1]'",
        "syslog address = 'tcp://[::1]:601/'\nmax_size = '1 MiB'",
        "syslog address = 'tcp://localhost'\nframing = 'Newline'\nfacility = 'audit'",
        "otlp",
        "otlp endpoint = 'HTTP://[::1]:4318/'\nresource = { 'a.b' = 'c' }",
        "otlp uid = true",
        "opensearch endpoint = 'http://localhost:9200'\nindex = 'logs-%Y.%m.%d'\nuser = 'me'\npassword = 'a:b@c'",
        "elasticsearch endpoint = ['http://[::1]:9200/', 'http://localhost/es']\nindex = 'größe-%G-w%V'",
    ] {
        let output = check(&rig, sink);
        assert!(output.status.success(), "{sink}: {output:?}");
    }
}

#[test]
fn a_bad_setting_is_reported_with_its_line_and_without_its_secret() {
    let (rig, tls) = (Rig::new(), "otlp endpoint = 'https://localhost'\n");
    let node = "opensearch endpoint = 'http://localhost:9200'\n";
    let index = format!("{node}index = 'logs'\n");
    for (sink, line, cause) in [
        ("journald sockets = 'x'", 4, "`socket`"),
        (&format!("journald socket = '{}'", "x".repeat(200)), 2, "107 bytes"),
        ("syslog address = 'localhost:514'", 4, "udp://HOST:PORT"),
        ("syslog address = 'tcp://localhost:99999'", 4, "not an address"),
        ("syslog address = 'tcp://::1'", 4, "not an address"),
        ("syslog facility = 'local8'", 4, "local7"),
        ("syslog address = 'udp://localhost'\nmax_size = '64KiB'", 2, "480 to 65507"),
        ("syslog address = 'tcp://localhost'\nframing = 'lf'", 5, "octets, newline"),
        ("syslog address = 'udp://localhost'\nframing = 'newline'", 2, "tcp:// and tls://"),
        ("syslog address = 'tcp://localhost'\nca_file = 'ca.pem'", 2, "begin it with tls://"),
        ("syslog address = 'tls://localhost'\nca_file = 'missing'", 2, "cannot read"),
        ("syslog address = 'tls://[::1]'\ncert_file = 'cert'", 2, "both or neither"),
        ("otlp endpoint = 'localhost:4318'", 4, "http://"),
        ("otlp endpoint = 'http://me:hush@localhost:99999'", 4, "http://"),
        ("otlp headers = { Key = \"hush\\r\\nOther: 1\" }", 4, "one line"),
        ("otlp headers = { Content-Length = '1' }", 4, "itself"),
        ("otlp resource = { a = 1 }", 4, "strings"),
        ("otlp compression = 'zstd'", 4, "gzip"),
        ("otlp ca_file = 'ca.pem'", 2, "https://"),
        (&format!("{tls}ca_file = 'missing'"), 2, "cannot read"),
        (&format!("{tls}ca_file = 'shmqd.toml'"), 2, "no certificates"),
        (&format!("{tls}key_file = 'key'"), 2, "both or neither"),
        (node, 2, "missing key `index`"),
        ("opensearch index = 'logs'", 2, "missing key `endpoint`"),
        ("opensearch endpoint = []", 4, "a list"),
        ("opensearch endpoint = ['http://localhost', 'me:hush@localhost']", 4, "http://"),
        (&format!("{node}index = 'Logs'"), 5, "capital"),
        (&format!("{node}index = 'logs-%b'"), 5, "%Y"),
        (&format!("{node}index = 'logs-%'"), 5, "%Y"),
        (&format!("{node}index = 'logs-{{tag}}'"), 5, "holds '{'"),
        (&format!("{node}index = '_logs'"), 5, "begins with"),
        (&format!("{node}index = ''"), 5, "no name"),
        (&format!("{node}index = '{}'", "%Y".repeat(64)), 5, "255 bytes"),
        (&format!("{index}cluster = 'http://me:hush@localhost'"), 6, "letters"),
        (&format!("{index}password = 'hush'"), 2, "both or neither"),
        (&format!("{index}password = \"hush\\n\""), 6, "one line"),
        (&format!("{index}user = 'me:hush'\npassword = 'hush'"), 2, "colon"),
        (&format!("{index}api_key = 'ApiKey hush'"), 2, "Base64"),
        (&format!("{index}api_key = 'hush'\nheaders.authorization = 'hush'"), 2, "only one"),
        (&format!("{index}ca_file = 'ca.pem'"), 2, "https://"),
        (&format!("{index}timeout = '1h'"), 2, "10m"),
    ] {
        let output = check(&rig, sink);
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && !said.contains("hush"), "{sink}: {said}");
        assert!(said.contains(&format!("line {line}")) && said.contains(cause), "{sink}: {said}");
    }
}
