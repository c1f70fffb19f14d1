//! `panicking QUEUE`: a thread panics, and once a line has come on stdin, the program exits with 1.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    let queue = shmq_core::Queue::open(std::env::args().nth(1).ok_or("give a queue")?)?;
    shmq_core::catch_panics(queue.shared_producer("jobs")?);
    let job = std::thread::Builder::new().name("resize".into()).spawn(|| resize(0))?;
    let outcome = job.join();
    std::io::stdin().read_line(&mut String::new())?;
    outcome.map_err(|_| "a job has failed".into())
}

fn resize(width: u32) {
    assert!(width != 0, "the image has no width");
}
