//! The opensearch sink's documents, and what they give up when they do not fit a mapping.

use serde_json::json;
use shmq_core::{Level, Log, Value, WhenFull};

use crate::opensearch_node::{Request, error, start};
use crate::rig::{Rig, Sample};

#[test]
fn a_document_names_its_source_and_goes_to_the_index_of_its_day() {
    let mut rig = Rig::new();
    rig.append(&Sample::new(b"a\nb \xff", &[("user", b"ann")]));
    let mut request = Request::receive(&start(&mut rig, ""));
    let document = request.documents[0].as_object_mut().unwrap();
    let time = document.remove("@timestamp").unwrap();
    let time = time.as_str().unwrap();
    assert!(humantime::parse_rfc3339(time).unwrap().elapsed().unwrap().as_secs() < 600);
    assert_eq!(request.actions[0]["_index"], format!("logs-{}", time[..10].replace('-', ".")));
    let wanted = json!({
        "level": "error", "pid": std::process::id(), "tid": nix::unistd::gettid().as_raw(), "tag": "web",
        "host": { "name": nix::unistd::gethostname().unwrap().to_str() }, "shmq": { "queue": "app" },
        "message": "a\nb \\xff", "fields": { "user": "ann" },
    });
    assert_eq!(request.documents, [wanted]);
}

#[test]
fn every_value_is_text_under_a_flat_name_and_a_number_is_a_float_too() {
    let values = [
        ("n", u64::MAX.into()),
        ("a", 7.into()),
        ("a.b", true.into()),
        ("a", Value::Json(br#"{"b": 0.5, "c": {"d": "\u00e9", "e": {}}, "f": [1, "x"], "g": null}"#)),
        ("huge", 1e300.into()),
        ("digits", "12".into()),
        ("", "empty".into()),
        (" ", Value::Json(b"{no")),
    ];
    let mut rig = Rig::new();
    rig.producer.append_all([Log::new(Level::Info, "m").with_values(&values)], WhenFull::Drop).unwrap();
    let document = Request::receive(&start(&mut rig, "")).documents.remove(0);
    let fields = json!({
        "n": "18446744073709551615", "a": "7", "a_b": ["true", "0.5"], "a_c_d": "é", "a_c_e": "{}",
        "a_f": "[1, \"x\"]", "a_g": "null", "huge": "1e300", "digits": "12", "_": ["empty", "{no"],
    });
    assert_eq!(document["fields"], fields);
    assert_eq!(document["numbers"], json!({ "n": u64::MAX as f64, "a": 7.0, "a_b": 0.5 }));
}

#[test]
fn any_content_gives_a_document_with_all_its_values() {
    let (mut rig, samples) = (Rig::new(), Sample::awkward(1000));
    samples.iter().for_each(|sample| rig.append(sample));
    let (node, mut documents) = (start(&mut rig, ""), Vec::new());
    while documents.len() < samples.len() {
        let request = Request::receive(&node);
        documents.extend(request.documents.clone());
        request.store();
    }
    for (document, sample) in documents.iter().zip(&samples) {
        let fields = document["fields"].as_object().cloned().unwrap_or_default();
        assert!(fields.keys().all(|name| !name.trim().is_empty() && !name.contains('.')), "{document}");
        assert_eq!(fields.values().map(|v| v.as_array().map_or(1, Vec::len)).sum::<usize>(), sample.fields.len());
        if let Ok(message) = str::from_utf8(&sample.message) {
            assert_eq!(document["message"], message);
        }
    }
}

#[test]
fn only_a_message_that_could_pass_for_a_date_gets_a_space() {
    let dates = ["2026-01", "2026T10", "-2026-01-02", "2026-01-02T03:04:05Europe/Paris", "2026/01/02 03:04:05"];
    let others = ["2026", "2026-01-02 up", "2026-01-02T03:04:05Z up", "2026/01/02 03:04:05 up", "1234-abcd", "1-2"];
    let mut rig = Rig::new();
    dates.iter().chain(&others).for_each(|message| rig.producer.append(message.as_bytes()).unwrap());
    let messages = Request::receive(&start(&mut rig, "")).store();
    assert_eq!(messages[..dates.len()], dates.map(|date| format!("{date} ")));
    assert_eq!(messages[dates.len()..], others);
}

#[test]
fn the_field_that_is_blamed_moves_into_the_message_then_all_do_and_then_the_record_is_rejected() {
    let mut rig = Rig::new();
    rig.append(&Sample::new(b"m", &[("until", b"no end"), ("user", b"ann")]));
    let (node, mut ids) = (start(&mut rig, ""), Vec::new());
    for (message, fields, blamed) in [
        ("m", json!({ "until": "no end", "user": "ann" }), "fields.until"),
        ("m until=\"no end\"", json!({ "user": "ann" }), "message"),
        ("m until=\"no end\" user=ann", json!(null), "message"),
    ] {
        let request = Request::receive(&node);
        assert_eq!(request.documents[0]["fields"], fields);
        ids.extend(request.ids());
        let reason = format!("failed to parse field [{blamed}] of type [date]. Preview of field's value: 'Limit of '");
        assert_eq!(request.judge(|_| error(400, "mapper_parsing", &reason)), [message]);
    }
    assert!(ids.iter().all(|id| *id == ids[0]));
    rig.wait_until_acknowledged();
    rig.wait_for_message("rejected 1 record");
    assert!(rig.stderr().contains("fields move into its message"), "{}", rig.stderr());
}

#[test]
fn a_report_of_loss_is_a_document() {
    let mut rig = Rig::overflowed();
    let node = start(&mut rig, "");
    let report = loop {
        let request = Request::receive(&node);
        let report = request.documents.iter().find(|document| document["shmq"]["event"] == "dropped").cloned();
        request.store();
        if let Some(report) = report {
            break report;
        }
    };
    assert_eq!((&report["shmq"]["count"], &report["level"]), (&json!(3), &json!("warning")));
    assert!(report["message"].as_str().unwrap().contains("3 records dropped"));
}
