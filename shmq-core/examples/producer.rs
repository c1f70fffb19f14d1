//! Appends a few records to `$SHMQ_QUEUE`. Try: `shmqd --output - -- ./producer TAG`

use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use shmq_core::{Level, Queue};

fn produce() -> Result<(), Box<dyn Error>> {
    let queue = Queue::open(env::var_os("SHMQ_QUEUE").ok_or("SHMQ_QUEUE is not set; run this under shmqd")?)?;
    let mut producer = queue.producer(env::args().nth(1).as_deref().unwrap_or("producer"))?;

    producer.append(b"hello from Rust")?;
    for step in 1..=3 {
        thread::sleep(Duration::from_millis(20));
        producer.log(Level::Info, format!("step {step} of 3"), &[])?;
    }
    producer.log(Level::Notice, "done", &[("language", b"Rust")])?;
    Ok(())
}

fn main() -> ExitCode {
    if let Err(error) = produce() {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
