//! `rust-producer QUEUE TAG`: answers the requests `say`, `flood` and `stream` as producer.c does.
//! It is built against every release too, so it may use only the calls of the first.

use std::error::Error;
use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;
use std::{env, thread};

use shmq_core::{Level, Queue};

fn main() -> Result<(), Box<dyn Error>> {
    let (queue, tag) = env::args().nth(1).zip(env::args().nth(2)).ok_or("give a queue and a tag")?;
    let mut producer = Queue::open(queue)?.producer(&tag)?;
    let mut numbered = 0;
    for request in io::stdin().lines() {
        let request = request?;
        match request.split_once(' ').unwrap_or((&request, "")) {
            ("say", text) => {
                let outcome = producer.log(Level::Notice, text, &[("language", b"Rust")]);
                println!("{}", u8::from(outcome.is_ok()));
            }
            ("flood", _) => {
                while producer.append(format!("{tag} {numbered}").as_bytes()).is_ok() {
                    numbered += 1;
                }
                println!("{numbered}");
            }
            ("stream", path) => {
                let mut tally = File::options().append(true).open(path)?;
                loop {
                    producer.append_wait(format!("{tag} {numbered}").as_bytes(), None)?;
                    tally.write_all(b"+")?;
                    numbered += 1;
                    // The pause keeps the log small enough to check.
                    if numbered % 128 == 0 {
                        thread::sleep(Duration::from_millis(5));
                    }
                }
            }
            _ => return Err(format!("cannot understand {request:?}").into()),
        }
    }
    Ok(())
}
