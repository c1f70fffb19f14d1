//! Entries of a real queue in each format.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use shmq_core::{Level, Limit, Log, Options, Producer, Queue, WhenFull};
use shmq_text::format::{Format, Formatter};
use shmq_text::time::Rfc3339;

fn formatted(format: Format, tag: &[u8], append: impl FnOnce(&mut Producer)) -> String {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("q"), &Options::new().size(1 << 20)).unwrap();
    append(&mut queue.producer(tag).unwrap());
    let (mut formatter, mut out) = (Formatter::new(format), Vec::new());
    let mut consumer = queue.consumer().unwrap();
    consumer.take(Limit::entries(usize::MAX)).unwrap().iter().for_each(|entry| formatter.write(&entry, &mut out));
    String::from_utf8(out).unwrap()
}

#[test]
fn text_has_one_line_with_control_characters_escaped() {
    let text = formatted(Format::Text, b"w\neb", |producer| {
        let fields: [(&str, &[u8]); 3] = [("path", b"/a"), ("a b", b"x=\"y\"\n"), ("empty", b"")];
        producer.log(Level::Warning, b"C:\\caf\xc3\xa9\n\x1b[2J\0\xff\xc2\x9b", &fields).unwrap();
    });
    let pid = std::process::id();
    let expected =
        format!(r#" WARNING w\neb[{pid}]: C:\café\n\x1b[2J\x00\xff\u009b path=/a "a b"="x=\"y\"\n" empty="""#);
    assert_eq!(&text[27..], expected + "\n");
}

#[test]
fn any_bytes_come_back_from_json_and_never_act_on_a_terminal() {
    let mut random = fastrand::Rng::with_seed(1);
    let messages: Vec<Vec<u8>> = (0..2000)
        .map(|_| {
            let mut message: Vec<u8> = (0..random.usize(..70)).map(|_| random.alphanumeric() as u8).collect();
            (0..random.usize(..3)).for_each(|_| message.insert(random.usize(..=message.len()), random.u8(..)));
            message
        })
        .collect();
    for format in [Format::Text, Format::Json] {
        let text = formatted(format, b"t", |producer| producer.append_batch(&messages).unwrap());
        assert_eq!(text.lines().count(), messages.len());
        assert!(!text.contains(|character: char| character.is_control() && character != '\n'));
        for (line, message) in text.lines().zip(&messages).filter(|_| format == Format::Json) {
            let object: Value = serde_json::from_str(line).unwrap();
            let exact = object["message_base64"].as_str().map(|text| BASE64_STANDARD.decode(text).unwrap());
            assert_eq!(exact.is_some(), str::from_utf8(message).is_err());
            assert_eq!(&exact.unwrap_or_else(|| object["message"].as_str().unwrap().into()), message);
        }
    }
}

#[test]
fn json_keeps_repeated_keys_and_binary_values() {
    let text = formatted(Format::Json, b"\xff", |producer| {
        producer.log(Level::Debug, "m", &[("k", b"1"), ("k", b"\xff")]).unwrap();
    });
    let object: Value = serde_json::from_str(&text).unwrap();
    assert_eq!((&object["level"], &object["tag_base64"]), (&json!("debug"), &json!("/w==")));
    assert_eq!(object["fields"], json!({"k": "1", "k#2": "\u{fffd}"}));
    assert_eq!(object["fields_base64"], json!([["aw==", "MQ=="], ["aw==", "/w=="]]));
}

#[test]
fn a_loss_is_a_line_of_its_own_except_in_raw() {
    let flood = |producer: &mut Producer| while producer.append(&[b'x'; 1000]).is_ok() {};
    let pid = std::process::id();
    let loss = format!(" LOSS t[{pid}]: 1 record dropped: the queue was full\n");
    assert!(formatted(Format::Text, b"t", flood).ends_with(&loss));
    let object: Value = serde_json::from_str(formatted(Format::Json, b"t", flood).lines().last().unwrap()).unwrap();
    assert_eq!((&object["event"], &object["count"], &object["pid"]), (&json!("dropped"), &json!(1), &json!(pid)));
    assert!(formatted(Format::Raw, b"t", flood).lines().all(|line| line.len() == 1000));
}

#[test]
fn times_are_right_in_any_order() {
    let (mut time, mut out) = (Rfc3339::default(), Vec::new());
    [1_709_210_096_789_012_345, 999, u64::MAX].into_iter().for_each(|nanos| time.write(nanos, &mut out));
    let expected = "2024-02-29T12:34:56.789012Z1970-01-01T00:00:00.000000Z2554-07-21T23:34:33.709551Z";
    assert_eq!(String::from_utf8(out).unwrap(), expected);
}

/// What a field with this JSON text becomes in `format`.
fn json_field(format: Format, text: &[u8]) -> String {
    let values = [("k", shmq_core::Value::Json(text))];
    let record = Log::new(Level::Info, "m").with_values(&values);
    let line = formatted(format, b"t", |producer| producer.append_all([record], WhenFull::Drop).unwrap());
    line.split_once(if format == Format::Json { "\"fields\":" } else { " m " }).unwrap().1.into()
}

#[test]
fn json_keeps_types_and_digits_on_one_harmless_line() {
    let deepest = "[".repeat(24) + &"]".repeat(24);
    let same = ["-1", "1.0", "true", "null", "\"a\"", "123456789012345678901234567890", "1e-7", &deepest];
    let changed = [
        (" {\r\n\t\"a b\" : [1, \"\\\" \\\\\" , 2]\n}\n", r#"{"a b":[1,"\" \\",2]}"#),
        ("[\"é\u{7f}\u{9b}\u{2028}\"]", r#"["é\u007f\u009b\u2028"]"#),
    ];
    for (given, wanted) in same.map(|text| (text, text)).into_iter().chain(changed) {
        assert_eq!(json_field(Format::Json, given.as_bytes()), format!("{{\"k\":{wanted}}}}}\n"));
    }
    assert_eq!(json_field(Format::Text, b"1.5"), "k=1.5\n");
    assert_eq!(json_field(Format::Text, b"[1,\n2]"), "k=\"[1,\\n2]\"\n");
}

#[test]
fn what_is_not_json_becomes_a_string() {
    let (too_deep, endless) = ("[".repeat(25) + &"]".repeat(25), "[".repeat(10_000));
    let cases = ["", "01", "NaN", "1e999", "1 2", "1,\"level\":2", "{", "\"\n\"", "\"\\ud800\"", &too_deep, &endless];
    for text in cases {
        assert_eq!(json_field(Format::Json, text.as_bytes()), format!("{}}}\n", json!({"k": text})));
    }
    assert!(json_field(Format::Json, b"\"\xff\"").contains("fields_base64"));
}

#[test]
fn damaged_json_never_spoils_its_line() {
    let mut random = fastrand::Rng::with_seed(2);
    let sound = br#"{"a": [1, -2.5e3, "x \"\\ \u00e9", null], "b": {"c": true}}"#;
    let damage = |_| {
        let mut text = sound.to_vec();
        text[random.usize(..sound.len())] =
            if random.bool() { random.u8(..) } else { sound[random.usize(..sound.len())] };
        text
    };
    let texts: Vec<_> = (0..2000).map(damage).collect();
    let output = formatted(Format::Json, b"t", |producer| {
        for text in &texts {
            let values = [("k", shmq_core::Value::Json(text))];
            producer.append_all([Log::new(Level::Info, "").with_values(&values)], WhenFull::Drop).unwrap();
        }
    });
    assert_eq!(output.lines().count(), texts.len());
    for (line, text) in output.lines().zip(&texts) {
        let wanted = serde_json::from_slice(text).unwrap_or_else(|_| json!(String::from_utf8_lossy(text)));
        assert_eq!(serde_json::from_str::<Value>(line).unwrap()["fields"], json!({"k": wanted}));
        assert!(!line.contains(char::is_control));
    }
}
