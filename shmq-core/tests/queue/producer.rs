//! Appending: sizes, refusals, waits and threads.

use std::time::Duration;

use shmq_core::{AppendError, ErrorKind, Limit, Options, WhenFull};

use crate::sandbox::{ORDERS, Sandbox, all, drain};

#[test]
fn records_run_from_nothing_to_a_mebibyte() {
    for order in ORDERS {
        let queue = Sandbox::new(Options::new().order(order));
        let mut producer = queue.producer("t").unwrap();
        let mut consumer = queue.consumer().unwrap();
        let mut bytes = vec![0; (1 << 20) + 1];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for len in (0..300).chain(16_300..16_400).chain([1 << 20]) {
            producer.append(&bytes[..len]).unwrap();
            consumer.mark().unwrap();
            let batch = consumer.take(Limit::bytes(1)).unwrap();
            assert!(batch.records().map(|record| record.message()).eq([&bytes[..len]]), "{len}");
            batch.ack();
        }
        assert_eq!(producer.append(&bytes), Err(AppendError::TooLarge { limit: 1 << 20 }));
        assert_eq!((producer.dropped(), drain(&mut consumer).len()), (0, 0));
    }
}

#[test]
fn the_largest_record_fits_a_drained_queue_of_any_size_with_every_lane_in_use() {
    for size in [64 << 10, 100_000, 1 << 20, 5 << 20] {
        let queue = Sandbox::new(Options::new().size(size));
        let mut producers: Vec<_> = (0..queue.max_producers()).map(|_| queue.producer("t").unwrap()).collect();
        assert_eq!(queue.producer("one more").unwrap_err().kind(), ErrorKind::TooManyProducers);
        for producer in producers.iter_mut() {
            producer.append(&[0; 800]).unwrap();
        }
        drain(&mut queue.consumer().unwrap());
        producers[0].append(&vec![0; queue.max_record()]).unwrap();
    }
}

#[test]
fn a_drop_is_reported_where_it_happened_and_a_batch_drops_whole() {
    let queue = Sandbox::small();
    let mut producer = queue.producer("web").unwrap();
    let mut consumer = queue.consumer().unwrap();
    let large = "x".repeat(20_000);
    let accepted = (0..).take_while(|_| producer.append(large.as_bytes()).is_ok()).count();
    assert_eq!(producer.append_batch(&["fits", &large]), Err(AppendError::Full));
    assert!(matches!(producer.append_batch(&[&large; 9]), Err(AppendError::TooLarge { .. })));
    consumer.take(all()).unwrap().ack_prefix(accepted - 1);
    producer.append(b"after").unwrap();
    assert_eq!(drain(&mut consumer), [&large, "<dropped 3 web>", "after"]);
    assert_eq!(producer.dropped(), 3);
}

#[test]
fn a_waiting_append_goes_on_when_there_is_room_and_counts_only_a_timeout() {
    let queue = Sandbox::small();
    let mut producer = queue.producer("t").unwrap();
    let moment = Duration::from_millis(5);
    let accepted = (0..).take_while(|_| producer.append_all([&[1; 999]], WhenFull::KeepAfter(moment)).is_ok()).count();
    assert_eq!((producer.dropped(), producer.flush(Some(moment))), (0, false));
    assert_eq!((producer.append_wait(&[1; 999], Some(moment)), producer.dropped()), (Err(AppendError::Full), 1));
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for _ in 0..1000 {
                producer.append_wait(&[2; 999], None).unwrap();
            }
            assert!(producer.flush(None));
        });
        let mut consumer = queue.consumer().unwrap();
        let mut left = accepted + 1 + 1000;
        while left > 0 && consumer.wait(None).unwrap() {
            left -= drain(&mut consumer).len();
        }
    });
    assert_eq!(queue.status().dropped, 1);
}

#[test]
fn an_open_reservation_holds_nobody_up() {
    let queue = Sandbox::small();
    let mut slow = queue.producer("slow").unwrap();
    let mut consumer = queue.consumer().unwrap();
    let mut reservation = slow.reserve(4).unwrap();
    queue.producer("quick").unwrap().append(b"early").unwrap();
    assert_eq!(drain(&mut consumer), ["early"]);
    reservation.copy_from_slice(b"late");
    reservation.commit().unwrap();
    assert_eq!(drain(&mut consumer), ["late"]);
}

#[test]
fn threads_come_and_go_through_a_shared_producer_and_give_their_lanes_back() {
    let queue = Sandbox::new(Options::new().size(1 << 20).producers(4));
    let producer = queue.shared_producer("t").unwrap();
    for round in 0..50 {
        let start = |thread| {
            let producer = producer.clone();
            std::thread::spawn(move || producer.append(format!("{round} {thread}").as_bytes()).unwrap())
        };
        for thread in [0, 1, 2, 3].map(start) {
            thread.join().unwrap();
        }
    }
    assert!(!producer.flush(Some(Duration::ZERO)));
    assert_eq!((queue.status().lanes_in_use, drain(&mut queue.consumer().unwrap()).len()), (0, 200));
    assert!(producer.flush(None));
}

#[test]
fn processes_that_never_append_keep_nobody_out() {
    let queue = Sandbox::new(Options::new().size(128 << 10).producers(1));
    let idle: Vec<_> = (0..200).map(|_| shmq_core::Queue::open(queue.path()).unwrap()).collect();
    idle[199].producer("t").unwrap().append(b"x").unwrap();
}

#[test]
fn a_thread_that_finds_no_lane_is_counted_and_reported() {
    let queue = Sandbox::new(Options::new().size(128 << 10).producers(1));
    let _only = queue.producer("only").unwrap();
    let shared = queue.shared_producer("t").unwrap();
    assert_eq!((shared.append(b"x"), shared.dropped()), (Err(AppendError::NoLane), 1));
    assert!(shared.append_all(["a", "b"], WhenFull::Drop).is_err());
    assert!(shared.append_all(["kept"], WhenFull::KeepAfter(Duration::ZERO)).is_err());
    assert_eq!(drain(&mut queue.consumer().unwrap()), ["<dropped 3 >"]);
    assert_eq!(drain(&mut queue.consumer().unwrap()), [""; 0]);
}
