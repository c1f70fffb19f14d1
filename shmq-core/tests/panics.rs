//! The panic hook, which is the whole process's.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use shmq_core::{Draft, Level, Limit, Options, Queue, WhenFull};

struct Panicking;

impl Draft for Panicking {
    fn message(&self, _: impl FnMut(&[u8])) {
        panic!("within an append");
    }
}

#[test]
fn a_panic_is_one_critical_record_even_in_an_append_or_a_full_queue() {
    static EARLIER_HOOKS_CALLS: AtomicU32 = AtomicU32::new(0);
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("q"), &Options::new().size(1 << 20).max_record(8192)).unwrap();
    let producer = queue.shared_producer("web").unwrap();
    let original = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| _ = EARLIER_HOOKS_CALLS.fetch_add(1, Relaxed)));
    shmq_core::catch_panics(producer.clone());

    let in_thread = |work: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| {
            std::thread::Builder::new().name("job".into()).spawn_scoped(scope, work).unwrap().join().is_err()
        })
    };
    let line = line!() + 2;
    let have_panicked = [
        in_thread(&|| panic!("no {}", "card".to_owned())),
        in_thread(&|| _ = producer.append_all([&Panicking], WhenFull::Drop)),
        in_thread(&|| panic!("{}", "é".repeat(100_000))),
        in_thread(&|| {
            while producer.append(b"filling").is_ok() {}
            panic!("when full");
        }),
    ];
    std::panic::set_hook(original);
    assert_eq!((have_panicked, EARLIER_HOOKS_CALLS.load(Relaxed)), ([true; 4], 4));

    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::bytes(usize::MAX)).unwrap();
    let records: Vec<_> = batch.records().filter(|record| record.level() == Level::Critical).collect();
    let texts: Vec<_> = records.iter().map(|record| str::from_utf8(record.message()).unwrap()).collect();
    assert_eq!(texts.len(), 4);
    for (text, wanted) in texts.iter().zip(["no card", "within an append", "ééé", "when full"]) {
        assert!(text.starts_with("thread 'job' panicked at ") && text.contains(wanted), "{text}");
    }
    let fields =
        [(&b"event"[..], &b"crash"[..]), (b"file", file!().as_bytes()), (b"line", &line.to_string().into_bytes())];
    assert!(records[0].fields().eq(fields));
    let has_backtrace = std::env::var_os("RUST_BACKTRACE").is_none_or(|wanted| wanted != "0");
    assert_eq!(texts[0].contains(&format!("./tests/panics.rs:{line}:")), has_backtrace, "{}", texts[0]);
    assert!(!texts[0].contains("producer/panics.rs"), "{}", texts[0]);
}
