//! The system calls and allocations of a steady stream, counted.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use shmq_core::{Limit, Options, Order};
use shmq_crash::process::{Process, actor};
use shmq_crash::scene::Scene;

fn is_at_mark(pid: Pid) -> bool {
    match waitpid(pid, None).unwrap() {
        WaitStatus::Stopped(_, signal) => signal == Signal::SIGUSR1,
        status => panic!("the traced process ended: {status:?}"),
    }
}

/// The numbers of the system calls up to the next mark, without those that make the mark.
fn calls_until_mark(pid: Pid) -> Vec<i64> {
    let mut calls = Vec::new();
    for is_entry in [true, false].into_iter().cycle() {
        ptrace::syscall(pid, None).unwrap();
        if is_at_mark(pid) {
            break;
        }
        let state = std::fs::read_to_string(format!("/proc/{pid}/syscall")).unwrap();
        if is_entry {
            calls.push(state.split(' ').next().unwrap().parse::<i64>().unwrap());
        }
    }
    calls.retain(|call| {
        ![libc::SYS_getpid, libc::SYS_gettid, libc::SYS_tgkill, libc::SYS_rt_sigprocmask].contains(call)
    });
    calls
}

#[test]
fn a_steady_stream_makes_no_allocation_and_no_system_call() {
    for (order, is_polling) in [(Order::Clock, true), (Order::Ticket, true), (Order::Clock, false)] {
        let scene = Scene::new(Options::new().order(order));
        let is_over = AtomicBool::new(false);
        let mut consumer = scene.queue.consumer().unwrap();
        let slice = Some(Duration::from_millis(20));
        let tracee = Process::start(&mut actor("steady", &scene.path, &[]));
        assert!(is_at_mark(tracee.pid()));
        // Where the kernel's clock source has no vDSO, reading the clock is a call.
        let of_the_clock = calls_until_mark(tracee.pid());
        let start = Instant::now();
        let mut calls = std::thread::scope(|threads| {
            threads.spawn(|| {
                while !is_over.load(Relaxed) && start.elapsed().as_secs() < 120 {
                    if is_polling { consumer.spin(slice) } else { consumer.wait(slice) }.unwrap();
                    consumer.take(Limit::default()).unwrap().ack();
                }
            });
            let calls = calls_until_mark(tracee.pid());
            is_over.store(true, Relaxed);
            calls
        });
        calls.retain(|call| !of_the_clock.contains(call));
        // A waiting consumer falls asleep whenever the scheduler keeps the producer away for 5 ms.
        let most_wakes = if is_polling { 0 } else { 2 + 2 * start.elapsed().as_millis() as usize / 5 };
        assert!(calls.iter().all(|&call| call == libc::SYS_futex) && calls.len() <= most_wakes, "{calls:?}");
        ptrace::detach(tracee.pid(), None).unwrap();
        let counts: Vec<u64> = tracee.output().split(' ').map(|count| count.parse().unwrap()).collect();
        assert!(counts[0] > 50_000 && counts[1] == 0, "accepted, allocations: {counts:?}");
    }
}
