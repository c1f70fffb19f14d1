//! The macros without a producer. A process has one default, so these tests have a program of their own.

use std::process::Command;

use shmq_core::{ErrorKind, Level, Limit, Options, Queue, Value};
use shmq_core::{debug, default_producer, error, info, log, set_default_producer, warn};

fn unevaluated() -> u8 {
    panic!("this is below the level")
}

#[test]
fn before_there_is_one_a_message_goes_to_stderr() {
    if std::env::var_os("SHMQ_TEST_LOGS_EARLY").is_some() {
        warn!(port = 80; "cannot bind {}", "here");
        return info!("plain");
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    let output = again.arg("before_there_is_one").env("SHMQ_TEST_LOGS_EARLY", "1").output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "warning: cannot bind here port=80\ninfo: plain\n");
}

#[test]
#[deny(unused_must_use)]
fn the_default_serves_every_form_and_thread_and_gives_nothing_up() {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("queue"), &Options::new().size(1 << 20).max_record(1024)).unwrap();
    set_default_producer(queue.shared_producer("web").unwrap()).unwrap();
    assert_eq!(set_default_producer(queue.shared_producer("late").unwrap()).unwrap_err().kind(), ErrorKind::Busy);

    let (name, level) = ("alice", Level::Alert);
    let () = info!("plain");
    error!("{name} took {:.1}", 2.5);
    std::thread::spawn(|| warn!("{:?}", Some(1))).join().unwrap();
    log!(level, concat!("from ", "{}"), "concat");
    log!(Level::Notice, n = 1; "with {}", "a field");
    queue.set_min_level(Level::Info);
    debug!(n = unevaluated(); "{}", unevaluated());
    info!(small = 1, large = "f".repeat(600); "{}", "é".repeat(1000));

    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::default()).unwrap();
    let records: Vec<_> = batch.records().collect();
    let found: Vec<_> =
        records.iter().map(|record| (record.level(), str::from_utf8(record.message()).unwrap())).collect();
    let [whole @ .., (_, cut)] = &found[..] else { panic!("no records") };
    assert_eq!(
        whole,
        [
            (Level::Info, "plain"),
            (Level::Error, "alice took 2.5"),
            (Level::Warning, "Some(1)"),
            (Level::Alert, "from concat"),
            (Level::Notice, "with a field")
        ]
    );
    assert!(cut.len() > 900 && cut.chars().all(|letter| letter == 'é'));
    let fields: Vec<_> = records[5].values().collect();
    assert!(matches!(fields[..], [(b"small", Value::I64(1)), (b"truncated_from", Value::I64(2600..))]), "{fields:?}");

    (0..100_000).for_each(|number| info!("{number}"));
    assert!(default_producer().unwrap().dropped() > 0);
}
