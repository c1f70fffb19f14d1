//! The least severe level that is appended. The tests of `shmq level` set it from another process.

use shmq_core::{ErrorKind, Level, Log, Options, WhenFull};

use crate::sandbox::{ORDERS, Sandbox, drain};

fn levels() -> impl Iterator<Item = Level> {
    (0..8).filter_map(Level::from_syslog)
}

#[test]
fn a_new_queue_passes_everything_and_a_change_reaches_running_producers() {
    for order in ORDERS {
        let queue = Sandbox::new(Options::new().size(128 << 10).order(order));
        let mut single = queue.producer("a").unwrap();
        let shared = queue.shared_producer("b").unwrap();
        let mut consumer = queue.consumer().unwrap();
        for set in [None].into_iter().chain(levels().map(Some)) {
            if let Some(level) = set {
                queue.set_min_level(level);
            }
            let least = set.unwrap_or(Level::Debug);
            assert_eq!(queue.status().min_level, least);
            for level in levels() {
                assert_eq!([single.enabled(level), shared.enabled(level)], [level <= least; 2]);
                single.log(level, "plain", &[]).unwrap();
                single.log(level, "fields", &[("k", b"v")]).unwrap();
                shared.log(level, "plain", &[]).unwrap();
                shared.log(level, "fields", &[("k", b"v")]).unwrap();
                let mut reservation = single.reserve(1).unwrap();
                reservation.set_level(level);
                reservation.commit().unwrap();
                assert_eq!(drain(&mut consumer).len(), if level <= least { 5 } else { 0 }, "{level} at {least}");
            }
        }
    }
}

#[test]
fn a_batch_keeps_the_records_that_pass_and_plain_appends_are_info() {
    let queue = Sandbox::small();
    let mut producer = queue.producer("t").unwrap();
    queue.set_min_level(Level::Notice);
    let batch = [Level::Error, Level::Info, Level::Notice].map(|level| Log::new(level, level.name()));
    producer.append_all(batch, WhenFull::Drop).unwrap();
    producer.append(b"plain").unwrap();
    producer.append_batch(&["a", "b"]).unwrap();
    assert_eq!(queue.status().appended, 2);
    assert_eq!(drain(&mut queue.consumer().unwrap()), ["error", "notice"]);
}

#[test]
fn below_the_level_a_full_queue_drops_nothing_and_nobody_waits() {
    let queue = Sandbox::small();
    let mut single = queue.producer("t").unwrap();
    let shared = queue.shared_producer("t").unwrap();
    while single.append(&[0; 1000]).is_ok() {}
    queue.set_min_level(Level::Error);
    let large = vec![0; queue.max_record()];
    assert_eq!([single.append(&large), single.append_wait(&large, None)], [Ok(()); 2]);
    assert_eq!([shared.append(&large), shared.append_wait(&large, None)], [Ok(()); 2]);
    assert_eq!((single.dropped(), shared.dropped(), queue.status().dropped), (1, 0, 1));
}

#[test]
fn below_the_level_no_lane_is_needed() {
    let queue = Sandbox::new(Options::new().size(128 << 10).producers(1));
    let _owner = queue.producer("t").unwrap();
    let shared = queue.shared_producer("t").unwrap();
    queue.set_min_level(Level::Error);
    assert_eq!([shared.append(b"m"), shared.append_wait(b"m", None)], [Ok(()); 2]);
    assert_eq!(shared.log(Level::Info, "m", &[("k", b"v")]), Ok(()));
    assert_eq!((shared.dropped(), queue.status().dropped), (0, 0));
    let batch = [Level::Info, Level::Error].map(|level| Log::new(level, "m"));
    assert!(shared.append_all(batch, WhenFull::Drop).is_err());
    assert_eq!((shared.dropped(), queue.status().dropped), (1, 1));
}

#[test]
fn a_tags_level_goes_before_the_queues_until_it_is_taken_away() {
    let queue = Sandbox::small();
    let mut producer = queue.producer("web").unwrap();
    let mut consumer = queue.consumer().unwrap();
    let tags = ["web", "web2", "", "a-tag-of-more-than-16-bytes", "a-tag-of-more-than-16-bytez"];
    let mut passing = || {
        for tag in tags {
            producer.set_tag(tag).unwrap();
            producer.append(tag.as_bytes()).unwrap();
        }
        drain(&mut consumer)
    };
    queue.set_min_level_of(tags[3], Some(Level::Error)).unwrap();
    assert_eq!(passing(), [tags[0], tags[1], tags[2], tags[4]]);
    assert_eq!(queue.status().tag_levels, [("a-tag-of-more-th…".into(), Level::Error)]);
    queue.set_min_level(Level::Warning);
    queue.set_min_level_of("web", Some(Level::Debug)).unwrap();
    assert_eq!(passing(), ["web"]);
    queue.set_min_level_of("web", None).unwrap();
    queue.set_min_level_of("", Some(Level::Info)).unwrap();
    assert_eq!(passing(), [""]);
}

#[test]
fn a_seventeenth_tag_is_refused_until_another_gives_way() {
    let queue = Sandbox::small();
    for tag in 0..16 {
        queue.set_min_level_of(tag.to_string(), Some(Level::Error)).unwrap();
    }
    let error = queue.set_min_level_of("more", Some(Level::Error)).unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("16 tags"), "{error}");
    queue.set_min_level_of("more", None).unwrap();
    queue.set_min_level_of("3", Some(Level::Alert)).unwrap();
    queue.set_min_level_of("4", None).unwrap();
    queue.set_min_level_of("more", Some(Level::Notice)).unwrap();
    let own = queue.status().tag_levels;
    assert_eq!((own.len(), &own[3..5]), (16, &[("3".into(), Level::Alert), ("more".into(), Level::Notice)][..]));
}
