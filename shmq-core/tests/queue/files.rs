//! Creating, opening and removing.

use shmq_core::{ErrorKind, Inspector, Options, Order, Queue};

use crate::sandbox::{Sandbox, drain};

#[test]
fn a_file_that_is_no_usable_queue_is_refused_with_the_cause_and_left_untouched() {
    let queue = Sandbox::small();
    let good = std::fs::read(queue.path()).unwrap();
    let path = queue.path().with_extension("bad");
    let with = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    for (bytes, kind, cause) in [
        (vec![], ErrorKind::NotAQueue, "is empty"),
        (b"root:x:0:0\n".to_vec(), ErrorKind::NotAQueue, "not a shmq queue"),
        (good[..20].to_vec(), ErrorKind::Truncated, "truncated to 20"),
        (good[..70_000].to_vec(), ErrorKind::Truncated, "truncated to 70000 of its 131072"),
        (with(8, 2), ErrorKind::NewerFormat, "upgrade shmq"),
        (with(16, 1), ErrorKind::NewerFormat, "needs features"),
        (with(46, 9), ErrorKind::NotAQueue, "header is damaged"),
    ] {
        std::fs::write(&path, &bytes).unwrap();
        for error in [Queue::open_or_create(&path, &Options::new()).unwrap_err(), Inspector::open(&path).unwrap_err()] {
            assert_eq!(error.kind(), kind);
            assert!(error.to_string().contains(cause) && error.to_string().contains("queue.bad"), "{error}");
        }
        assert!(Queue::remove(&path).is_err() && std::fs::read(&path).unwrap() == bytes);
        assert_eq!(Queue::remove_by_force(&path).is_ok(), bytes.starts_with(b"SHMQUEUE"));
    }
    assert_eq!(Queue::open(path.parent().unwrap().join("none")).unwrap_err().kind(), ErrorKind::NotFound);
    assert!(Queue::open(path.parent().unwrap()).is_err());
    assert_eq!(Queue::create(path.join(""), &Options::new()).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn creating_replaces_nothing_and_opening_keeps_the_geometry() {
    let options = Options::new().size(1 << 20).order(Order::Ticket).producers(5).max_record(5000);
    let queue = Sandbox::new(options.clone());
    assert_eq!(Queue::create(queue.path(), &options).unwrap_err().kind(), ErrorKind::AlreadyExists);
    let again = Queue::open_or_create(queue.path(), &Options::new()).unwrap();
    assert_eq!(
        (again.size(), again.order(), again.max_producers(), again.max_record()),
        (1 << 20, Order::Ticket, 5, 5000)
    );
    assert!(again.matches(&options) && !again.matches(&Options::new()));
}

#[test]
fn the_size_that_a_refusal_suggests_is_enough() {
    for producers in [1, 16, 100, 1024, 65_535] {
        let options = Options::new().producers(producers);
        let refusal = options.clone().size(1).check().unwrap_err().to_string();
        let kibibytes: u64 = refusal.split("give ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
        options.size(kibibytes << 10).check().unwrap();
    }
}

#[test]
fn remove_refuses_a_queue_that_is_in_use_or_holds_records() {
    let folder = crate::sandbox::folder();
    let path = folder.path().join("queue");
    let refusal = || Queue::remove(&path).unwrap_err().to_string();
    let queue = Queue::create(&path, &Options::new().size(1 << 20)).unwrap();
    queue.producer("t").unwrap().append(b"x").unwrap();
    assert!(refusal().contains("producers have it open"));
    drop(queue);
    assert!(refusal().contains("it holds 1 record;"));
    let mut consumer = Queue::open(&path).unwrap().consumer().unwrap();
    drain(&mut consumer);
    assert!(refusal().contains("consumes it"));
    drop(consumer);
    Queue::remove(&path).unwrap();
    assert!(!path.exists());
}
