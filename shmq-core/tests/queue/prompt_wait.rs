//! Waiting without naps.

use std::time::Duration;

use shmq_core::{Consumer, Options};

use crate::sandbox::{ORDERS, Sandbox, all, drain, words};

const PATIENCE: Option<Duration> = Some(Duration::from_secs(60));

/// How often the calling thread has gone to sleep.
fn sleeps() -> u64 {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:\t")).unwrap().parse().unwrap()
}

#[test]
fn the_silence_after_a_record_is_one_sleep() {
    let queue = Sandbox::small();
    let mut producer = queue.producer("t").unwrap();
    let mut consumer = queue.consumer().unwrap();
    let mut total = 0;
    for _ in 0..10 {
        producer.append(b"request").unwrap();
        assert!(consumer.wait_promptly(Some(Duration::ZERO)).unwrap());
        assert_eq!(drain(&mut consumer), ["request"]);
        let before = sleeps();
        assert!(!consumer.wait_promptly(Some(Duration::from_millis(20))).unwrap());
        total += sleeps() - before;
    }
    // A few more are allowed for sweeps. With naps there would be about eight for each record.
    assert!((1..=15).contains(&total), "{total} sleeps");
}

/// The rally would outlast any test if wake-ups were lost and left to the sweeps.
#[test]
fn several_clients_get_every_reply_whichever_way_the_server_waited_last() {
    const CLIENTS: usize = 3;
    const REQUESTS: usize = 1000;
    for order in ORDERS {
        let new_queue = || Sandbox::new(Options::new().size(256 << 10).order(order));
        let requests = new_queue();
        let replies = [(); CLIENTS].map(|()| new_queue());
        let mut server = requests.consumer().unwrap();
        let mut repliers = replies.each_ref().map(|queue| queue.producer("server").unwrap());
        std::thread::scope(|threads| {
            for (client, replies) in replies.iter().enumerate() {
                let mut producer = requests.producer("client").unwrap();
                let mut consumer = replies.consumer().unwrap();
                threads.spawn(move || {
                    for number in 0..REQUESTS {
                        producer.append(format!("{client} {number}").as_bytes()).unwrap();
                        assert!(consumer.wait_promptly(PATIENCE).unwrap());
                        assert_eq!(drain(&mut consumer), [number.to_string()]);
                    }
                });
            }
            let mut answered = 0;
            while answered < CLIENTS * REQUESTS {
                let wait = if answered % 50 == 0 { Consumer::wait } else { Consumer::wait_promptly };
                assert!(wait(&mut server, PATIENCE).unwrap());
                let batch = server.take(all()).unwrap();
                for request in words(&batch) {
                    let (client, number) = request.split_once(' ').unwrap();
                    repliers[client.parse::<usize>().unwrap()].append(number.as_bytes()).unwrap();
                    answered += 1;
                }
                batch.ack();
            }
        });
    }
}

#[test]
fn a_drop_ends_a_prompt_wait() {
    let queue = Sandbox::small();
    let mut producer = queue.producer("t").unwrap();
    let mut consumer = queue.consumer().unwrap();
    let mut hog = queue.producer("hog").unwrap();
    while hog.append(&[0; 1000]).is_ok() {}
    while producer.append(&[0; 1000]).is_ok() {}
    let mut reports = Vec::new();
    while consumer.wait_promptly(Some(Duration::from_millis(1))).unwrap() {
        let batch = consumer.take(shmq_core::Limit::entries(1)).unwrap();
        reports.extend(words(&batch).into_iter().filter(|word| word.starts_with('<')));
        batch.ack();
    }
    reports.sort();
    assert_eq!(reports, ["<dropped 1 hog>", "<dropped 1 t>"]);
}
