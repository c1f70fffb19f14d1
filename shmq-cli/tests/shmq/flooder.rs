//! A flood by short-lived processes beside a steady innocent one.

use serde_json::json;
use shmq_core::{Options, Producer, Queue};

use crate::rig::{Rig, assert_has, line_with, wait_until};
use crate::terminal::Terminal;
use crate::top::is_above;

/// One more process that sends 100 debug records and ends, and 10 records of the innocent one.
fn flood_once(rig: &Rig, innocent: &mut Producer) {
    rig.write("burst", "flood\n".repeat(100));
    assert_eq!(rig.run("send app burst --tag flooder --level debug --when-full drop").status, Some(0));
    let _ = innocent.append_batch(&["fine"; 10]);
}

/// The sum of `IN/S` and `DROP/S` in the row of `tag`.
fn rate_of(screen: &str, tag: &str) -> u64 {
    let figures = screen.split_whitespace().skip_while(|&word| word != tag).skip(1).take(2);
    figures.filter_map(|figure| figure.replace(',', "").parse::<u64>().ok()).sum()
}

#[test]
fn top_gives_it_its_whole_rate_with_a_consumer_and_in_a_full_queue_without_one() {
    for has_consumer in [true, false] {
        let rig = Rig::new();
        let queue = Queue::create(rig.path("app"), &Options::new().size(128 << 10).producers(4)).unwrap();
        let _drain = has_consumer.then(|| rig.start("drain app --follow"));
        let mut innocent = queue.producer("innocent").unwrap();
        while !has_consumer && rig.stat()["dropped"].as_u64() < Some(1000) {
            (0..10).for_each(|_| flood_once(&rig, &mut innocent));
        }
        let mut terminal = Terminal::start(&rig, "top --interval 500ms", &[]);
        terminal.wait_for(|screen| {
            flood_once(&rig, &mut innocent);
            let [of_flooder, of_innocent] = ["flooder", "innocent"].map(|tag| rate_of(screen, tag));
            of_innocent > 0 && of_flooder > 8 * of_innocent && is_above(screen, "> flooder", "innocent")
        });
    }
}

#[test]
fn stat_and_metrics_name_it_after_its_processes_and_the_consumer_have_gone() {
    let (rig, queue) = Rig::with_queue(1024);
    let (drain, mut innocent) = (rig.start("drain app --follow"), queue.producer("innocent").unwrap());
    (0..20).for_each(|_| flood_once(&rig, &mut innocent));
    wait_until("all is drained", || rig.stat()["pending"] == 0);
    drain.terminate();
    flood_once(&rig, &mut innocent);

    let stat = rig.ok("stat app");
    assert!(stat.find("flooder") < stat.find("innocent") && !stat.contains("(other)"), "{stat}");
    assert_eq!(line_with(&stat, "flooder"), "flooder 2,100 2,100 10.3 KiB 0 100");
    assert_eq!(line_with(&stat, "info"), "info 210 840 B 10");
    let figures =
        json!({"tag": "flooder", "appended": 2100, "bytes": 10_500, "dropped": 0, "pending": 100, "recent": 2100});
    assert_eq!((&rig.stat()["by_tag"][0], &rig.stat()["by_tag"][2]["tag"]), (&figures, &json!(null)));
    assert_has(&rig.ok("metrics"), "shmq_tag_pending_records{queue=\"app\",tag=\"flooder\"} 100\n");

    rig.ok("drain app");
    let metrics = rig.ok("metrics");
    assert_has(&metrics, "# TYPE shmq_tag_delivered_records_total counter\n");
    assert_has(&metrics, "shmq_tag_delivered_records_total{queue=\"app\",tag=\"flooder\"} 2100\n");
    assert_has(&metrics, "shmq_level_delivered_bytes_total{queue=\"app\",level=\"debug\"} 10500\n");
}

#[test]
fn stat_and_check_name_it_in_a_full_queue_without_a_consumer() {
    let rig = Rig::new();
    let queue = Queue::create(rig.path("app"), &Options::new().size(64 << 10).producers(4)).unwrap();
    let mut innocent = queue.producer("innocent").unwrap();
    (0..60).for_each(|_| flood_once(&rig, &mut innocent));
    let flooder = &rig.stat()["by_tag"][0];
    assert_eq!((&flooder["tag"], &flooder["recent"]), (&json!("flooder"), &json!(6000)));
    let check = rig.run("check app").stdout;
    assert_has(&line_with(&check, " losses "), "; tag flooder has dropped 4,");
    assert_has(&line_with(&check, " fill "), "; tag flooder holds");
}

#[test]
fn stat_sums_up_the_small_tags_in_a_row_for_which_none_can_pass() {
    let (rig, queue) = Rig::with_queue(1024);
    (0..30).for_each(|number| queue.producer(format!("job{number}")).unwrap().append(b"x").unwrap());
    queue.producer("(other)").unwrap().append_batch(&["x"; 3]).unwrap();
    let stat = rig.ok("stat app");
    assert_eq!(line_with(&stat, "\"(other)\""), "\"(other)\" 3 3 3 B 0 3");
    assert_eq!(line_with(&stat, "(other) "), "(other) 11 11 11 B 0 11");
}
