//! The `tracing` layer and the `log` backend.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fmt;

use shmq_core::logging::{Layer, Logger};
use shmq_core::{Entry, Limit, Options, Queue};
use tracing_subscriber::prelude::*;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations of `work` on this thread, after it has run once.
fn allocations(work: impl Fn()) -> u64 {
    work();
    let before = ALLOCATIONS.get();
    (0..100).for_each(|_| work());
    ALLOCATIONS.get() - before
}

/// What `work` appends to a new queue, a line for each entry.
fn appended(work: impl FnOnce(&Queue)) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("q"), &Options::new().size(1 << 20).max_record(20_000)).unwrap();
    work(&queue);
    let text = |bytes| str::from_utf8(bytes).unwrap();
    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::bytes(usize::MAX)).unwrap();
    let line = |entry| match entry {
        Entry::Record(record) => record.fields().fold(
            format!("{} {}: {}", record.level(), text(record.origin().tag()), text(record.message())),
            |line, (key, value)| format!("{line} {}={}", text(key), text(value)),
        ),
        Entry::Loss(loss) => format!("lost {}", loss.count()),
    };
    batch.iter().map(line).collect()
}

fn traced(work: impl FnOnce()) -> Vec<String> {
    appended(|queue| {
        let subscriber = tracing_subscriber::registry().with(Layer::open(queue.path(), "web").unwrap());
        tracing::subscriber::with_default(subscriber, work);
    })
}

#[test]
fn events_carry_their_level_message_and_fields() {
    let lines = traced(|| {
        tracing::error!(path = "/a b", ms = 9, ok = false, list = ?[1, 2], "failed {}", 2);
        tracing::warn!(target: "other", only = 1.5);
        tracing::info!("i");
        tracing::debug!("d");
        tracing::trace!("t");
    });
    let wanted = [
        "error web: failed 2 target=logging path=/a b ms=9 ok=false list=[1, 2]",
        "warning web:  target=other only=1.5",
        "info web: i target=logging",
        "debug web: d target=logging",
        "debug web: t target=logging",
    ];
    assert_eq!(lines, wanted);
}

#[test]
fn span_fields_arrive_from_the_outermost_in_with_their_latest_values() {
    let lines = traced(|| {
        let server = tracing::info_span!("server", port = 80).entered();
        let request = tracing::info_span!("request", state = "new", id = 7, user = tracing::field::Empty).entered();
        request.record("user", "ann").record("state", "open");
        tracing::info!(own = 1, "inside");
        tracing::info!(parent: &server, "adopted");
        tracing::info!(parent: None, "outside");
    });
    let wanted = [
        "info web: inside target=logging span=server:request port=80 id=7 user=ann state=open own=1",
        "info web: adopted target=logging span=server port=80",
        "info web: outside target=logging",
    ];
    assert_eq!(lines, wanted);
}

#[test]
fn two_layers_each_get_a_spans_fields_once() {
    let lines = appended(|queue| {
        let layer = |tag| Layer::new(queue.shared_producer(tag).unwrap());
        let _default = tracing_subscriber::registry().with(layer("a")).with(layer("b")).set_default();
        tracing::info_span!("s", k = 1).in_scope(|| tracing::info!("m"));
    });
    assert_eq!(lines, ["info a: m target=logging span=s k=1", "info b: m target=logging span=s k=1"]);
}

#[test]
fn an_ordinary_event_allocates_nothing() {
    let lines = traced(|| {
        let _spans = (tracing::info_span!("outer", a = 1).entered(), tracing::info_span!("inner", b = "2").entered());
        assert_eq!(allocations(|| tracing::info!(ms = 9, list = ?[1.5], "request {:>1500}", 4)), 0);
        assert_ne!(allocations(|| tracing::info!("{:>3000}", 4)), 0);
    });
    assert_eq!(lines.len(), 202);
}

#[test]
fn a_long_event_is_whole_and_an_oversized_one_says_that_it_was_cut() {
    let (long, huge) = ("é".repeat(4_000), "é".repeat(40_000));
    let lines = traced(|| {
        tracing::info!(long, "{long}");
        tracing::info!(small = 1, "{huge}");
        tracing::info!(huge, small = 1, "short");
    });
    assert_eq!(lines[0], format!("info web: {long} target=logging long={long}"));
    assert!(lines[1].len() > 19_000 && lines[1].ends_with("é target=logging small=1 truncated_from=80035"));
    assert_eq!(lines[2], "info web: short target=logging small=1 truncated_from=80052");
}

#[test]
fn a_full_queue_counts_the_events_that_it_refuses() {
    let lines = traced(|| (0..2_000).for_each(|number| tracing::info!("{number:1000}")));
    assert_eq!(lines.last().unwrap(), &format!("lost {}", 2_000 - (lines.len() - 1)));
}

/// One test, since a process has one logger.
#[test]
fn the_log_backend_filters_keeps_pairs_allows_nesting_and_allocates_nothing() {
    struct Chatty;
    impl fmt::Display for Chatty {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            log::info!("inner");
            f.write_str("outer")
        }
    }
    let lines = appended(|queue| {
        Logger::open(queue.path(), "web").unwrap().install(log::LevelFilter::Debug).unwrap();
        log::trace!("filtered");
        log::error!(target: "db", table = "users", rows = 3; "failed {}", 2);
        log::warn!("{Chatty}");
        assert_eq!(allocations(|| log::debug!(ms = 9; "request {}", 4.5)), 0);
    });
    let wanted = [
        "error web: failed 2 target=db table=users rows=3",
        "info web: inner target=logging",
        "warning web: outer target=logging",
        "debug web: request 4.5 target=logging ms=9",
    ];
    assert_eq!(lines[..4], wanted);
}
