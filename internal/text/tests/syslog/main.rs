//! Reading syslog messages.

mod invariants;

use shmq_text::syslog::Message;

/// Each input, with `level facility|host|tag|procid|msgid|fields|text`.
#[rustfmt::skip]
const FORMS: &[(&str, &str)] = &[
    // glibc, and logger on a local socket
    ("<30>Oct  9 22:14:15 cron[12]: ran: ok", "info daemon||cron|12|||ran: ok"),
    ("<13>Oct 19 22:14:15 sudo:   root : ls", "notice user||sudo||||  root : ls"),
    ("<22>Oct 19 22:14:15 postfix/smtpd[7]: ", "info mail||postfix/smtpd|7|||"),
    // musl, without openlog
    ("<14>Oct 19 22:14:15 : hello\n", "info user||||||hello"),
    ("<14>Oct 19 22:14:15 [5]: hello\n", "info user|||5|||hello"),
    // nginx, haproxy, and Go's log/syslog
    ("<187>Oct 19 22:14:15 web-1.example nginx: 2020/10/19 [error] x", "error local7|web-1.example|nginx||||2020/10/19 [error] x"),
    ("<134>Oct 19 22:14:15 haproxy[9]: 127.0.0.1:1 up\n", "info local0||haproxy|9|||127.0.0.1:1 up"),
    ("<6>2020-10-19T22:14:15.123456+02:00 Proxy web started.\n", "info kern||||||Proxy web started."),
    ("<12>2020-10-19T22:14:15Z fe80::1 app[3]: x\n", "warning user|fe80::1|app|3|||x"),
    // Python
    ("<11>disk error: a\nb\0", "error user||||||disk error: a\nb"),
    ("<11>ERROR:root:x\0", "error user||||||ERROR:root:x"),
    ("<15>app: x\0", "debug user||app||||x"),
    ("<15>box app[4]: x", "debug user|box|app|4|||x"),
    ("<14>1 2 3 4 5 6 - x", "info user||||||1 2 3 4 5 6 - x"),
    ("<13>Oct 19 22:14:15 no tag here", "notice user||||||no tag here"),
    ("9 <13>a: bc", "notice user||a||||bc"),
    // RFC 5424
    ("<0>1 - - - - - -", "emergency kern||||||"),
    ("<165>1 2003-10-11T22:14:15.003Z box app w1 ID47 - \u{feff}x: y", "notice local4|box|app|w1|ID47||x: y"),
    (r#"<13>1 - - a 1 - [e@1 k="\"\\\]\n" l=""][bare] [x]"#, r#"notice user||a|1||e@1.k="\]\n,e@1.l=,bare=,|[x]"#),
    (r#"<13>1 - - a 1 - [e k="open] x"#, r#"notice user||||||1 - - a 1 - [e k="open] x"#),
];

#[test]
fn each_senders_form_is_read() {
    for (input, expected) in FORMS {
        let message = Message::parse(input.as_bytes()).unwrap();
        let mut fields = Vec::new();
        message.structured.fields(&mut Vec::new(), |key, value| fields.extend([key, b"=", value, b","].concat()));
        let parts = [message.host, message.tag, message.procid, message.msgid, &fields, message.text].join(&b'|');
        let found = format!("{} {}|{}", message.level, message.facility, String::from_utf8_lossy(&parts));
        assert_eq!(found, *expected, "{input:?}");
    }
}

#[test]
fn without_a_priority_it_is_no_message() {
    for input in ["", "text", "<>x", "<192>x", "<0013>x", "<-1>x", "<13", " <13>x", "8 <13>a: bc", "<b>bold</b>"] {
        assert_eq!(Message::parse(input.as_bytes()), None, "{input:?}");
    }
}

#[test]
fn a_pid_is_a_number_that_fits() {
    for (procid, pid) in [("4294967295", Some(u32::MAX)), ("4294967296", None), ("+1", None), ("", None)] {
        assert_eq!(Message::parse(format!("<1>a[{procid}]: x").as_bytes()).unwrap().pid(), pid);
    }
}

#[test]
fn spoilt_messages_keep_the_invariants() {
    let mut random = fastrand::Rng::with_seed(5424);
    for _ in 0..50_000 {
        let mut input = FORMS[random.usize(..FORMS.len())].0.as_bytes().to_vec();
        for _ in 0..random.usize(..4) {
            let (at, byte) = (random.usize(..=input.len()), random.choice(*b" []\\\"=:-<>19\0\n\xff").unwrap());
            match random.u8(..8) {
                0 => input.truncate(at),
                1..4 if at < input.len() => drop(input.remove(at)),
                _ => input.insert(at, byte),
            }
        }
        invariants::check(&input);
    }
}
