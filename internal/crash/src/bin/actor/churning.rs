//! A producer that forks, takes signals and goes through one thread after another, all on one
//! shared handle.

use std::os::unix::thread::JoinHandleExt;
use std::path::Path;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getpid, getppid};
use shmq_core::{Queue, SharedProducer, WhenFull};
use shmq_crash::deferring::Deferred;
use shmq_crash::script::{self, Churner};
use shmq_crash::tally::Tally;

struct State {
    tally: Tally,
    producer: SharedProducer,
    master: Pid,
    first_writer: u32,
    /// Where the master's handler and a child's compose their records. Each has room for any, so
    /// a handler does not allocate. One that finds its buffer in use on another thread does nothing.
    buffers: [Mutex<Vec<u8>>; 2],
}

static STATE: OnceLock<State> = OnceLock::new();

/// Appends the next record of `who`. A refusal for want of room is not counted as a drop.
fn append(who: Churner, patience: Duration, buffer: &mut Vec<u8>) {
    let State { tally, producer, first_writer, .. } = STATE.get().unwrap();
    let writer = first_writer + who as u32;
    let number = tally.accepted(writer);
    let when_full = WhenFull::KeepAfter(patience);
    script::compose(writer, number, buffer);
    tally.count(writer, 1, || match number % 2 {
        0 => producer.append_all([&buffer[..]], when_full),
        _ => producer.append_all([&Deferred::new(writer, number, buffer)], when_full),
    });
}

fn append_a_few(who: Churner) {
    let mut buffer = Vec::new();
    for _ in 0..fastrand::u32(1..8) {
        append(who, Duration::from_millis(1), &mut buffer);
    }
}

extern "C" fn on_signal(_: libc::c_int) {
    let errno = Errno::last_raw();
    let state = STATE.get().unwrap();
    let is_child = getpid() != state.master;
    if let Ok(mut buffer) = state.buffers[usize::from(is_child)].try_lock() {
        append(if is_child { Churner::ChildHandler } else { Churner::Handler }, Duration::ZERO, &mut buffer);
    }
    Errno::set_raw(errno);
}

/// Lets up to 200 µs pass. A sleep would be too coarse.
fn spin_briefly() {
    let end = Instant::now() + Duration::from_nanos(fastrand::u64(..200_000));
    while Instant::now() < end {
        std::hint::spin_loop();
    }
}

/// Runs a thread that appends and exits, and signals it at some moment of its life.
fn run_thread() {
    let thread = std::thread::spawn(|| append_a_few(Churner::Thread));
    spin_briefly();
    // SAFETY: the thread has not been joined, so its id is valid.
    unsafe { libc::pthread_kill(thread.as_pthread_t(), libc::SIGALRM) };
    append_a_few(Churner::Master);
    thread.join().unwrap();
}

/// Runs a child that appends from two threads and dies with their lanes, and signals it as it starts.
fn run_child(master: Pid) {
    // SAFETY: the only other thread reads the input, and holds no lock that the child needs.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
            if getppid() == master {
                append_a_few(Churner::Child);
                let thread = std::thread::spawn(|| {
                    append_a_few(Churner::ChildThread);
                    // A handler that is cut short leaves its writer's next number unknown.
                    SigSet::all().thread_block().unwrap();
                    let _no_handler = STATE.get().unwrap().buffers[1].lock();
                    // SAFETY: it has no precondition.
                    unsafe { libc::_exit(0) }
                });
                thread.join().unwrap();
            }
            std::process::exit(0);
        }
        ForkResult::Parent { child } => {
            spin_briefly();
            kill(child, Signal::SIGALRM).unwrap();
            append_a_few(Churner::Master);
            assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
        }
    }
}

/// Has SIGALRM sent to this process a few times each millisecond. A child does not inherit that.
fn start_timer() {
    let period = libc::timeval { tv_sec: 0, tv_usec: 300 };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    // SAFETY: `timer` is readable, and the old value is not asked for.
    assert_eq!(unsafe { libc::setitimer(libc::ITIMER_REAL, &timer, std::ptr::null_mut()) }, 0);
}

/// Appends as the writers from `first_writer` on, one for each [`Churner`].
pub fn churn(path: &Path, first_writer: u32, is_wanted: impl Fn() -> bool) {
    let state = STATE.get_or_init(|| State {
        tally: Tally::beside(path),
        producer: Queue::open(path).unwrap().shared_producer("churner").unwrap(),
        master: getpid(),
        first_writer,
        buffers: [(); 2].map(|()| Mutex::new(Vec::with_capacity(16 << 10))),
    });
    let action = SigAction::new(SigHandler::Handler(on_signal), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler neither allocates nor waits for a lock.
    unsafe { sigaction(Signal::SIGALRM, &action) }.unwrap();
    start_timer();
    while is_wanted() {
        if fastrand::bool() { run_thread() } else { run_child(state.master) }
    }
}
