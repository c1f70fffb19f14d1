//! How `stat`, `check` and `metrics` show the sink table that shmqd keeps.

use std::time::SystemTime;

use shmq_core::Queue;
use shmq_core::internal::Annex;
use shmq_figures::earlier_drops::EarlierDrops;
use shmq_figures::sink_table::{Figure, Row, State, Text, annex_size};

use crate::rig::{HOSTILE, Rig, assert_harmless, assert_has, line_with};

/// Gives the queue a sink that has lost records just now, and a failing one with a hostile name.
pub fn add_sinks(queue: &Queue) {
    let annex = Annex::of(queue, annex_size(2)).unwrap();
    for ((id, name), row) in [(1, "file /a.log"), (2, HOSTILE)].into_iter().zip(Row::all(&annex)) {
        row.set(Figure::Id, id);
        row.set(Figure::Order, id);
        row.set_text(Text::Name, name);
        if id == 1 {
            [(Figure::Delivered, 1234), (Figure::Rejected, 5), (Figure::Missed, 6), (Figure::Relayed, 7)]
                .into_iter()
                .for_each(|(figure, value)| row.set(figure, value));
            row.set(Figure::LastLossAt, SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs());
        } else {
            row.set(Figure::State, State::Failing as u64);
            row.set_text(Text::Error, HOSTILE);
        }
    }
}

#[test]
fn every_sink_shows_with_what_it_has_given_up() {
    let (rig, queue) = Rig::with_queue(64);
    let consumer = queue.consumer().unwrap();
    add_sinks(&queue);
    let [stat, check, metrics] = ["stat app", "check app", "metrics"].map(|words| rig.run(words).stdout);
    [&stat, &check, &metrics].iter().for_each(|text| assert_harmless(text));
    assert_eq!(line_with(&stat, "/a.log"), "ok 7 1,234 5 6 file /a.log");
    assert_has(
        &line_with(&check, "/a.log"),
        "warning sink file /a.log: ok; 7 waiting, 1,234 delivered, 5 rejected, 6 missed",
    );
    assert_has(&check, ": failing;");
    for (name, value) in [("up", 1), ("backlog_records", 7), ("rejected_records_total", 5), ("missed_records_total", 6)]
    {
        assert_has(&metrics, &format!("shmq_sink_{name}{{queue=\"app\",sink=\"file /a.log\"}} {value}\n"));
    }
    let keys: Vec<_> = rig.stat()["sinks"][0].as_object().unwrap().keys().cloned().collect();
    assert_eq!(keys.join(" "), "backlog delivered error missed name rejected relay state");
    drop(consumer);
    assert_eq!(rig.stat()["sinks"][0]["state"], "stopped");
}

#[test]
fn a_spool_that_is_nearly_full_and_the_drops_of_a_replaced_file_are_warnings() {
    let (rig, queue) = Rig::with_queue(64);
    let _consumer = queue.consumer().unwrap();
    let annex = Annex::of(&queue, annex_size(1)).unwrap();
    let row = Row::all(&annex).next().unwrap();
    let minutes_ago = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64 - 250_000_000_000;
    row.set_text(Text::Name, "otlp");
    row.set_text(Text::Relay, HOSTILE);
    row.set(Figure::Id, 1);
    row.set(Figure::Relayed, 9);
    row.set(Figure::RelayedBytes, 84 << 20);
    row.set(Figure::RelayCapacity, 100 << 20);
    row.set(Figure::OldestRelayedAt, minutes_ago);
    EarlierDrops::add(&annex, 12);
    let [stat, check] = ["stat app", "check app"].map(|words| rig.run(words).stdout);
    [&stat, &check].iter().for_each(|text| assert_harmless(text));
    assert_has(&line_with(&stat, "84%"), "buffer 84% of 100 MiB, the oldest 4m");
    assert_has(&line_with(&check, "84%"), "warning sink otlp: ok; 9 waiting");
    assert_has(&line_with(&check, "12 in a file that this one has replaced"), "warning losses");
    let json = rig.stat();
    assert_eq!((&json["dropped"], &json["sinks"][0]["buffer"]["used_bytes"]), (&12.into(), &(84 << 20).into()));
}
