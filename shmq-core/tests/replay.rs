//! A pinned batch comes again as it was.

use shmq_core::{Limit, Options, Queue};

#[test]
fn a_replay_keeps_the_order_of_losses_whichever_lane_woke_first() {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("app"), &Options::new().size(1 << 20)).unwrap();
    let mut producers = ["a", "b", "c"].map(|tag| queue.producer(tag).unwrap());
    let mut consumer = queue.consumer().unwrap();
    for producer in producers.iter_mut().rev() {
        producer.append(b"awake").unwrap();
    }
    consumer.take(Limit::default()).unwrap().ack();
    let large = vec![0; queue.max_record()];
    let mut flooder = queue.producer("flood").unwrap();
    while flooder.append(&[0; 4000]).is_ok() {}
    for producer in &mut producers {
        assert!(producer.append(&large).is_err());
    }
    let mut batch = consumer.take(Limit::entries(usize::MAX)).unwrap();
    let describe = |batch: &shmq_core::Batch<'_>| format!("{batch:?}").replace("\\x00", "");
    batch.pin();
    let first = describe(&batch);
    drop(batch);
    drop(consumer);
    assert_eq!(describe(&queue.consumer().unwrap().take(Limit::entries(usize::MAX)).unwrap()), first);
}
