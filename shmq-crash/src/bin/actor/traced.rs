//! Roles for a tracer. They raise SIGUSR1, which it swallows, to mark where a stretch begins or ends.

use std::alloc::{GlobalAlloc, Layout, System};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::signal::{Signal, raise};
use shmq_core::{Level, Queue};
use shmq_crash::script;
use shmq_crash::tally::Tally;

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

/// One append between two marks, of the kind that `way` names.
pub fn one_append(path: &Path, writer: u32, way: &str) {
    let (tally, mut producer) = (Tally::beside(path), Queue::open(path).unwrap().producer("traced").unwrap());
    // Record 6 spans several blocks, and record 1 is short.
    let (first, count) = match way {
        "first" => (0, 1),
        "usual" => (1, 1),
        "batch" => (1, 2),
        "spanning" => (6, 1),
        _ => panic!("unknown way: {way}"),
    };
    for number in 0..first {
        tally.count(writer, 1, || producer.append(&script::record(writer, number)));
    }
    let records: Vec<_> = (first..first + count).map(|number| script::record(writer, number)).collect();
    nix::sys::ptrace::traceme().unwrap();
    mark();
    tally.count(
        writer,
        count,
        || if count == 1 { producer.append(&records[0]) } else { producer.append_batch(&records) },
    );
    mark();
}

/// Marks off a reading of the clock, and then many appends of every kind. Prints the records
/// accepted and the allocations made.
pub fn steady(path: &Path) {
    let queue = Queue::open(path).unwrap();
    let (mut own, shared) = (queue.producer("steady").unwrap(), queue.shared_producer("steady").unwrap());
    shared.append(b"a thread's first append may set things up").unwrap();
    nix::sys::ptrace::traceme().unwrap();
    mark();
    std::hint::black_box(std::time::Instant::now());
    mark();
    let (before, mut accepted) = (ALLOCATIONS.load(Relaxed), 0);
    for round in 0..100_000 {
        let outcomes = [
            own.append(&[1; 20_000][..if round % 100 == 0 { 20_000 } else { 64 }]),
            own.log(Level::Error, "with fields", &[("key", b"value")]),
            own.append_batch(&["one", "two"]),
            own.reserve(100).and_then(|reservation| reservation.commit()),
            shared.append(&[2; 64]),
        ];
        accepted += outcomes.iter().flatten().count();
    }
    let allocations = ALLOCATIONS.load(Relaxed) - before;
    mark();
    print!("{accepted} {allocations}");
}
