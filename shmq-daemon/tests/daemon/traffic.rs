//! The figures by tag and by level, through failing sinks, reloads and kills.

use std::collections::HashMap;
use std::os::unix::fs::symlink;

use shmq_core::Inspector;
use shmq_figures::metrics::Sample;

use crate::metrics::{address, get};
use crate::site::{Load, Site, append, eventually, file_sink};

fn sample(site: &Site) -> Sample {
    Sample::with_traffic(&Inspector::open(site.path("app")).unwrap()).unwrap()
}

#[test]
fn a_flooder_is_named_while_a_sink_fails_and_counts_once_after_the_retries() {
    let site = Site::default();
    symlink("/dev/full", site.path("log")).unwrap();
    let queue = site.queue("app");
    let config = format!("metrics = '127.0.0.1:0'\n{}{}", file_sink("app", "good", ""), file_sink("app", "log", ""));
    let daemon = site.start(&mut site.configure(config));
    let mut innocent = queue.producer("innocent").unwrap();
    for _ in 0..100 {
        append(&mut queue.producer("flooder").unwrap(), 0..10);
        append(&mut innocent, 0..1);
    }
    let figure = |name: &str, label: &str| {
        let (metrics, series) = (get(&address(&daemon), "/metrics"), format!("shmq_{name}{{queue=\"app\",{label}}} "));
        metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse::<u64>().unwrap()
    };
    let of_flooder = |name| figure(name, "tag=\"flooder\"");
    daemon.wait_for("No space left");
    daemon.reload();
    assert_eq!(["tag_pending_records", "tag_delivered_records_total"].map(of_flooder), [1000, 0]);

    std::fs::remove_file(site.path("log")).unwrap();
    eventually("all is counted", || figure("level_delivered_records_total", "level=\"info\"") == 1100);
    assert_eq!(["tag_pending_records", "tag_delivered_records_total"].map(of_flooder), [0, 1000]);
    daemon.stop();
    let by_tag: Vec<_> = sample(&site).traffic.by_tag.into_iter().map(|tag| (tag.tag, tag.appended)).collect();
    assert_eq!(by_tag, [(b"flooder".into(), 1000), (b"innocent".into(), 100), (Vec::new(), 0)]);
}

#[test]
fn through_kills_no_counter_falls_and_nothing_counts_twice() {
    let site = Site::default();
    let loads = ["one", "two"].map(|tag| Load::on(site.queue("app").producer(tag).unwrap(), ""));
    let mut highest = HashMap::new();
    for _ in 0..10 {
        let (before, _killed) = (site.status("app").delivered, site.start(&mut site.shmqd("-q app -o /dev/null")));
        eventually("it has delivered some", || {
            let Sample { status, traffic, .. } = sample(&site);
            for tag in traffic.by_tag {
                let was = highest.insert(tag.tag, tag.counted.records).unwrap_or(0);
                assert!(was <= tag.counted.records);
            }
            status.delivered > before + 2000
        });
    }
    let accepted = loads.map(|load| load.finish() as u64);
    site.start(&mut site.shmqd("-q app -o /dev/null")).stop();
    let by_tag = sample(&site).traffic.by_tag;
    let counted = |tag: &str| by_tag.iter().find(|known| known.tag == tag.as_bytes()).unwrap().counted.records;
    assert!(counted("one") <= accepted[0] && counted("two") <= accepted[1]);
    assert_eq!(counted("one") + counted("two") + counted(""), accepted[0] + accepted[1]);
}
