//! Appending on behalf of other processes.

use shmq_core::internal::{Proxy, Sender};
use shmq_core::{Entry, Level, Limit, Log, Options, WhenFull};

use crate::sandbox::{ORDERS, Sandbox};

#[test]
fn records_have_their_senders_origins_and_drops_the_producers_own() {
    let senders = [(7, 70, "a"), (8, 70, "a"), (8, 71, "a"), (8, 71, "")];
    let senders = senders.map(|(pid, uid, tag)| Sender { pid, uid, tag: tag.as_bytes() });
    for order in ORDERS {
        let queue = Sandbox::new(Options::new().size(64 << 10).order(order));
        let mut proxy = Proxy::new(queue.producer("own").unwrap());
        let mut consumer = queue.consumer().unwrap();
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..100 {
            let mut expected = Vec::new();
            let mut lost = 0;
            for _ in 0..random.usize(..300) {
                let message = vec![b'x'; random.usize(..700)];
                let sender = senders[random.usize(..senders.len())];
                let (outcome, pid, tag) = match random.u8(..10) {
                    0 => (proxy.producer().append(&message), std::process::id(), &b"own"[..]),
                    _ => (proxy.append_all(sender, [&message], WhenFull::Drop), sender.pid, sender.tag),
                };
                match outcome {
                    Ok(()) => expected.push((pid, (tag != b"own").then_some(sender.uid), tag.to_vec(), message)),
                    Err(_) => lost += 1,
                }
                if random.u8(..50) == 0 {
                    proxy.count_drops(2);
                    lost += 2;
                }
            }
            let mut found = Vec::new();
            let mut reported = 0;
            loop {
                consumer.mark().unwrap();
                let batch = consumer.take(Limit::default()).unwrap();
                if batch.is_empty() {
                    break;
                }
                for entry in batch.iter() {
                    match entry {
                        Entry::Record(record) => {
                            let origin = record.origin();
                            let uid = (origin.tag() != b"own").then_some(origin.uid());
                            found.push((origin.pid(), uid, origin.tag().to_vec(), record.message().to_vec()));
                        }
                        Entry::Loss(loss) => {
                            assert_eq!(loss.origin().tag(), b"own");
                            reported += loss.count();
                        }
                    }
                }
                batch.ack();
            }
            assert!(found == expected);
            assert_eq!(reported, lost);
        }
    }
}

#[test]
fn a_sender_has_the_level_of_its_tag() {
    let queue = Sandbox::new(Options::new());
    let mut proxy = Proxy::new(queue.producer("own").unwrap());
    let mut send = |tag: &str, message: &str| {
        let sender = Sender { pid: 1, uid: 0, tag: tag.as_bytes() };
        proxy.append_all(sender, [Log::new(Level::Debug, message)], WhenFull::Drop).unwrap();
    };
    send("a", "before");
    queue.set_min_level(Level::Info);
    queue.set_min_level_of("b", Some(Level::Debug)).unwrap();
    send("a", "hidden");
    send("b", "shown");
    send("a", "hidden");
    let mut consumer = queue.consumer().unwrap();
    consumer.mark().unwrap();
    let batch = consumer.take(Limit::default()).unwrap();
    assert!(batch.records().map(|record| record.message()).eq([&b"before"[..], b"shown"]));
}
