//! The producers' roles.

use std::io::{BufRead, Read, Write};
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::{Signal, raise};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use shmq_core::{AppendError, Queue};
use shmq_crash::tally::Tally;

/// Goes through a producer's whole life again and again, so that every step comes round.
pub fn in_rounds(path: &Path, writer: u32, is_wanted: impl Fn() -> bool) {
    let tally = Tally::beside(path);
    loop {
        let mut producer = Queue::open(path).unwrap().producer("victim").unwrap();
        for _ in 0..10 {
            tally.append_next(writer, &mut producer);
        }
        drop(producer);
        if !is_wanted() {
            return;
        }
        // Long enough for the lane to be parked and the consumer to fall asleep.
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Appends nearly all the time, so that a signal is likely to land inside an append.
pub fn without_pause(path: &Path, writer: u32, is_wanted: impl Fn() -> bool) {
    let tally = Tally::beside(path);
    let mut producer = Queue::open(path).unwrap().producer("stream").unwrap();
    let mut record = Vec::new();
    while is_wanted() {
        tally.append_next(writer, &mut producer);
        for _ in 0..fastrand::u32(..8) {
            shmq_crash::script::compose(writer, tally.accepted(writer), &mut record);
            tally.count(writer, 1, || producer.append_wait(&record, None));
        }
    }
}

/// Appends `words`, and then each line of its input, which it echoes once it is appended.
pub fn say(path: &Path, words: &[&str]) {
    let mut producer = Queue::open(path).unwrap().producer("speaker").unwrap();
    for word in words.iter() {
        producer.append(word.as_bytes()).unwrap();
    }
    for line in std::io::stdin().lock().lines().map(Result::unwrap) {
        producer.append(line.as_bytes()).unwrap();
        println!("{line}");
    }
}

/// Appends whether or not there is room, and prints how many were accepted and how many refused.
pub fn flood(path: &Path, is_wanted: impl Fn() -> bool) {
    let mut producer = Queue::open(path).unwrap().producer("flooder").unwrap();
    let mut accepted = 0_u64;
    let mut refused = 0_u64;
    while is_wanted() {
        match producer.append(&[b'f'; 200]) {
            Ok(()) => accepted += 1,
            Err(AppendError::Full) => refused += 1,
            Err(error) => panic!("{error}"),
        }
    }
    assert_eq!(producer.dropped(), refused);
    print!("{accepted} {refused}");
}

/// Each time that the token comes in: appends its number, and passes it on.
pub fn pass_token(path: &Path, turns: u32) {
    let mut producer = Queue::open(path).unwrap().producer("pass-token").unwrap();
    let mut token = [0; 8];
    for _ in 0..turns {
        std::io::stdin().read_exact(&mut token).unwrap();
        producer.append_wait(&token, None).unwrap();
        let mut next = std::io::stdout().lock();
        next.write_all(&(u64::from_le_bytes(token) + 1).to_le_bytes()).and_then(|()| next.flush()).unwrap();
    }
}

/// Runs children one after another. Each opens the queue, appends its pid, and ends unclosed.
pub fn run_children(path: &Path, children: u32, are_killed: bool) {
    for _ in 0..children {
        // SAFETY: this process has one thread.
        match unsafe { fork() }.unwrap() {
            ForkResult::Child => {
                let mut producer = Queue::open(path).unwrap().producer("child").unwrap();
                producer.append_wait(format!("a line from {}", std::process::id()).as_bytes(), None).unwrap();
                if are_killed {
                    raise(Signal::SIGKILL).unwrap();
                }
                std::process::exit(0);
            }
            ForkResult::Parent { child } => {
                let status = waitpid(child, None).unwrap();
                assert!(matches!(status, WaitStatus::Exited(_, 0) | WaitStatus::Signaled(_, Signal::SIGKILL, _)));
            }
        }
    }
}
