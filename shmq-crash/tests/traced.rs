//! The release build under ptrace: killed after every instruction, and its system calls counted.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use shmq_core::{Limit, Options, Order};
use shmq_crash::process::{Process, actor};
use shmq_crash::scene::{ORDERS, Scene};

fn is_at_mark(pid: Pid) -> bool {
    match waitpid(pid, None).unwrap() {
        WaitStatus::Stopped(_, signal) => signal == Signal::SIGUSR1,
        status => panic!("the traced process ended: {status:?}"),
    }
}

/// Kills after 0 instructions, after 1, and so on until the append is over.
fn kill_after_each_instruction(order: Order, way: &str) {
    assert!(!cfg!(debug_assertions), "run this test with --release");
    let mut outcomes = [0; 2];
    for steps in 0.. {
        let mut scene = Scene::small(order);
        let mut consumer = scene.queue.consumer().unwrap();
        let mut command = actor("one-append", &scene.path, &["1", way]);
        // A `rep movsb` would take a step for each byte.
        let victim = Process::start(command.env("GLIBC_TUNABLES", "glibc.cpu.x86_rep_movsb_threshold=0x100000"));
        assert!(is_at_mark(victim.pid()));
        let before = scene.tally.accepted(1);
        let is_over = (0..steps).any(|_| {
            ptrace::step(victim.pid(), None).unwrap();
            is_at_mark(victim.pid()) || scene.tally.accepted(1) != before
        });
        if steps % 2 == 0 {
            scene.check_flow(&mut consumer);
        }
        drop(victim);
        scene.check_flow(&mut consumer);
        scene.check_end(&mut consumer, [0, 1]);
        scene.check_room();
        outcomes[usize::from(scene.checker.count(1) > before)] += 1;
        if is_over {
            println!("{way} append, {} order: {steps} instructions; absent, whole: {outcomes:?}", order.name());
            assert!(outcomes[0] > 10 && outcomes[1] > 1);
            return;
        }
    }
}

#[test]
fn a_usual_append_may_be_killed_after_any_instruction() {
    ORDERS.into_iter().for_each(|order| kill_after_each_instruction(order, "usual"));
    kill_after_each_instruction(Order::Ticket, "batch");
}

#[test]
fn an_append_that_wakes_its_lane_may_be_killed_after_any_instruction() {
    kill_after_each_instruction(Order::Ticket, "first");
}

#[test]
fn an_append_that_spans_blocks_may_be_killed_after_any_instruction() {
    kill_after_each_instruction(Order::Ticket, "spanning");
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
        calls.extend(state.split(' ').next().filter(|_| is_entry).map(|number| number.parse::<i64>().unwrap()));
    }
    calls.retain(|call| {
        ![libc::SYS_getpid, libc::SYS_gettid, libc::SYS_tgkill, libc::SYS_rt_sigprocmask].contains(call)
    });
    calls
}

#[test]
fn a_steady_stream_makes_no_allocation_and_no_system_call() {
    for (order, is_polling) in [(Order::Clock, true), (Order::Ticket, true), (Order::Clock, false)] {
        let (scene, is_over) = (Scene::new(Options::new().order(order)), AtomicBool::new(false));
        let (mut consumer, slice) = (scene.queue.consumer().unwrap(), Some(Duration::from_millis(20)));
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
