//! A steady stream for a tracer that counts system calls. SIGUSR1, which it swallows, is the mark.

use std::alloc::{GlobalAlloc, Layout, System};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::signal::{Signal, raise};
use shmq_core::{Level, Queue};
use shmq_crash::deferring::append_in_place;
use shmq_crash::journal::SHORT;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn mark() {
    raise(Signal::SIGUSR1).unwrap();
}

/// Marks off a reading of the clock, and then many appends of every kind. Prints the records
/// accepted and the allocations made.
pub fn stream(path: &Path) {
    let queue = Queue::open(path).unwrap();
    let mut own = queue.producer("steady").unwrap();
    let shared = queue.shared_producer("steady").unwrap();
    shared.append(b"a thread's first append may set things up").unwrap();
    nix::sys::ptrace::traceme().unwrap();
    mark();
    std::hint::black_box(std::time::Instant::now());
    mark();
    let before = ALLOCATIONS.load(Relaxed);
    let mut accepted = 0;
    for round in 0..100_000 {
        let outcomes = [
            own.append(&[1; 20_000][..if round % 100 == 0 { 20_000 } else { 64 }]),
            own.log(Level::Error, "with fields", &[("key", b"value")]),
            own.append_batch(&["one", "two"]),
            own.reserve(100).and_then(|reservation| reservation.commit()),
            shared.append(&[2; 64]),
            append_in_place(&shared, &[b'3'; SHORT]),
        ];
        accepted += outcomes.iter().flatten().count();
    }
    let allocations = ALLOCATIONS.load(Relaxed) - before;
    mark();
    print!("{accepted} {allocations}");
}
