//! A producer process that ends as it is told. It is this test program, diverted before its `main`.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use shmq_core::Queue;

use crate::site::Site;

/// The variable with the steps.
pub const SCRIPT: &str = "SHMQ_TEST_MORTAL";

#[used]
#[unsafe(link_section = ".init_array")]
static DIVERSION: extern "C" fn() = {
    extern "C" fn divert() {
        if let Ok(script) = std::env::var(SCRIPT) {
            let has_panicked = std::panic::catch_unwind(|| perform(&script)).is_err();
            std::process::exit(if has_panicked { 101 } else { 0 });
        }
    }
    divert
};

fn perform(script: &str) {
    let queue = Queue::open(std::env::var("SHMQ_QUEUE").unwrap()).unwrap();
    let mut producer = queue.shared_producer("web").ok();
    let log = |producer: &Option<shmq_core::SharedProducer>| producer.as_ref().unwrap().append(b"last words").unwrap();
    let mut lanes = Vec::new();
    for step in script.split_whitespace() {
        let (step, number) = step.split_once('=').map_or((step, 0), |(step, number)| (step, number.parse().unwrap()));
        match step {
            "log" => log(&producer),
            "log-in-thread" => std::thread::scope(|scope| scope.spawn(|| log(&producer)).join().unwrap()),
            "take-lanes" => lanes.extend((0..number).map(|_| queue.producer("web").unwrap())),
            "print" => println!("captured"),
            "close" => producer = None,
            "wait" => _ = std::io::stdin().read(&mut [0]),
            "exit" => std::process::exit(number),
            // SAFETY: neither call touches memory.
            "_exit" => unsafe { libc::_exit(number) },
            // SAFETY: as above.
            "raise" => _ = unsafe { libc::raise(number) },
            "exec" => panic!("{}", Command::new("cat").exec()),
            "storm" => (0..number).for_each(|_| fork_and_kill(|| log(&producer))),
            _ => panic!("asked to"),
        }
    }
}

fn fork_and_kill(work: impl FnOnce()) {
    // SAFETY: the process has one thread, and no call touches memory of ours.
    unsafe {
        if libc::fork() == 0 {
            work();
            libc::raise(libc::SIGKILL);
        }
        libc::wait(std::ptr::null_mut());
    }
}

/// It is killed when this is dropped.
pub struct Mortal(pub Child);

impl Mortal {
    /// Starts one that appends to the queue `app`.
    pub fn start(site: &Site, script: &str) -> Self {
        let mut command = site.command(&program());
        command.env(SCRIPT, script).env("SHMQ_QUEUE", "app").stdin(Stdio::piped()).stderr(Stdio::null());
        Self(command.spawn().unwrap())
    }

    /// Lets it go on from a `wait`.
    pub fn go_on(&mut self) {
        self.0.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// Waits for its end, and returns its pid.
    pub fn reap(mut self) -> u32 {
        self.0.wait().unwrap();
        self.0.id()
    }
}

impl Drop for Mortal {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn program() -> String {
    std::env::current_exe().unwrap().into_os_string().into_string().unwrap()
}
