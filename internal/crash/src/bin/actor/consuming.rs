//! The consumers' roles.

use std::path::Path;
use std::time::Duration;

use shmq_core::{Inspector, Limit, Queue};
use shmq_crash::script::Checker;

/// Checks every record, and commits the checker's state with each acknowledgement.
pub fn with_checkpoints(path: &Path, is_wanted: impl Fn() -> bool) {
    let mut consumer = Queue::open(path).unwrap().consumer().unwrap();
    let mut checker = Checker::restore(consumer.checkpoint());
    while is_wanted() {
        if !consumer.wait(Some(Duration::from_millis(10))).unwrap() {
            consumer.reclaim().unwrap();
        }
        let mut batch = consumer.take(Limit::entries(20)).unwrap();
        if !batch.is_empty() {
            batch.pin();
            checker.see_batch(&batch);
            batch.set_checkpoint(&checker.save()).unwrap();
            batch.ack();
        }
    }
}

/// For each line of its input, and at its end: prints the time and message of each record there is.
pub fn print(path: &Path) {
    let mut consumer = Queue::open(path).unwrap().consumer().unwrap();
    for _ in std::io::stdin().lines().map(drop).chain([()]) {
        let limit = Limit::entries(usize::MAX).before(consumer.mark().unwrap());
        let batch = consumer.take(limit).unwrap();
        for record in batch.records() {
            println!("{} {}", record.unix_nanos(), record.message().escape_ascii());
        }
        batch.ack();
    }
}

/// Reads on after a line of input, by when the file is truncated, and prints the errors.
pub fn outlive_truncation(path: &Path) {
    shmq_core::survive_truncation();
    let mut consumer = Queue::open(path).unwrap().consumer().unwrap();
    let inspector = Inspector::open(path).unwrap();
    println!("open");
    std::io::stdin().lines().next();
    println!("{}", consumer.take(Limit::entries(usize::MAX)).map(drop).unwrap_err());
    println!("{}", consumer.wait(None).unwrap_err());
    println!("{}", inspector.check().unwrap_err());
}
