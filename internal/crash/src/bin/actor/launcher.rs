//! Forks one subject after another for the tracer. They all have their code at the same addresses,
//! so what the tracer learns from one holds for the next.
//!
//! It must lead a process group, which it kills when a subject hangs or the tracer has gone.

use std::path::Path;

use nix::sys::prctl;
use nix::sys::signal::{SigHandler, Signal, killpg, signal};
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::{ForkResult, alarm, fork, getpgrp, getpid};
use shmq_crash::journal::Journal;
use shmq_crash::stretch::Stretch;

use crate::subject;

const PATIENCE_SECONDS: u32 = 120;

extern "C" fn kill_group(_: libc::c_int) {
    let _ = killpg(getpgrp(), Signal::SIGKILL);
}

/// Prints the address of the mark. Then runs a subject for each line `STRETCH QUEUE` of its input,
/// and prints `over` when that and all its children have ended well, or else `failed`.
pub fn serve(journal: &Path) {
    assert_eq!(getpgrp(), getpid(), "the launcher needs a process group of its own");
    // SAFETY: the handler makes only async-signal-safe calls.
    unsafe { signal(Signal::SIGALRM, SigHandler::Handler(kill_group)) }.unwrap();
    prctl::set_pdeathsig(Signal::SIGALRM).unwrap();
    prctl::set_child_subreaper(true).unwrap();
    let journal = Journal::open(journal);
    println!("{}", subject::mark as extern "C" fn() as usize);
    let mut line = String::with_capacity(4096);
    while std::io::stdin().read_line(&mut line).unwrap() != 0 {
        let (stretch, queue) = line.trim_end().split_once(' ').unwrap();
        alarm::set(PATIENCE_SECONDS);
        // SAFETY: this process has one thread.
        if let ForkResult::Child = unsafe { fork() }.unwrap() {
            subject::live(Stretch::named(stretch), Path::new(queue), journal);
        }
        let failures: Vec<WaitStatus> =
            std::iter::from_fn(|| wait().ok()).filter(|status| !subject::ended_well(*status)).collect();
        alarm::cancel();
        if failures.is_empty() {
            println!("over")
        } else {
            println!("failed {failures:?}")
        }
        line.clear();
    }
}
