//! The `tracing` layer and the `log` backend.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fmt;

use shmq_core::logging::{Layer, Logger};
use shmq_core::{Entry, FieldType, Level, Limit, Options, Queue};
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
    for _ in 0..100 {
        work();
    }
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
    let long = "é".repeat(4_000);
    let huge = "é".repeat(40_000);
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
    let lines = traced(|| {
        for number in 0..2_000 {
            tracing::info!("{number:1000}");
        }
    });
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

/// The fields after `target` of each record that `work` appends. A typed one has `:` for `=`.
fn fields_of(work: impl FnOnce(&Queue)) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("q"), &Options::new().size(1 << 20).max_record(20_000)).unwrap();
    work(&queue);
    let field = |(key, value, field_type)| {
        let sign = if field_type == FieldType::Json { ':' } else { '=' };
        format!("{}{sign}{}", String::from_utf8_lossy(key), String::from_utf8_lossy(value))
    };
    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::bytes(usize::MAX)).unwrap();
    batch.records().map(|record| record.typed_fields().skip(1).map(field).collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn only_a_layer_that_asks_for_types_gets_them() {
    let lines = fields_of(|queue| {
        let layer = || Layer::new(queue.shared_producer("web").unwrap());
        let _default = tracing_subscriber::registry().with(layer()).with(layer().with_types()).set_default();
        let span = tracing::info_span!("s", id = 7, up = false).entered();
        span.record("up", true);
        tracing::info!(big = u128::MAX, ms = 1.0, odd = f64::NAN, text = "1", shown = %2, json.user = "[1]", "m");
    });
    let big = u128::MAX;
    assert_eq!(lines[0], format!("span=s id=7 up=true big={big} ms=1.0 odd=NaN text=1 shown=2 json.user=[1]"));
    assert_eq!(lines[1], format!("span=s id:7 up:true big:{big} ms:1.0 odd=NaN text=1 shown=2 user:[1]"));
}

#[test]
fn a_typed_event_allocates_nothing_and_is_cut_to_fit() {
    let lines = fields_of(|queue| {
        let layer = Layer::open(queue.path(), "web").unwrap().with_types();
        let _default = tracing_subscriber::registry().with(layer).set_default();
        tracing::info!(small = 1, "{:30000}", "");
        assert_eq!(allocations(|| tracing::info!(ms = 9.5, "m")), 0);
    });
    assert_eq!(lines[..2], ["small:1 truncated_from:30037", "ms:9.5"]);
}

#[test]
fn a_logger_that_asks_for_types_gets_them_and_obeys_the_queues_level() {
    let lines = fields_of(|queue| {
        let logger = Logger::open(queue.path(), "web").unwrap().with_types();
        let pairs: [(_, log::kv::Value<'_>); 5] =
            [("n", (-3).into()), ("ms", 1.0.into()), ("up", true.into()), ("s", "1".into()), ("json.a", "[]".into())];
        let record = log::Record::builder().level(log::Level::Info).key_values(&pairs).build();
        for level in [Level::Notice, Level::Info, Level::Error] {
            queue.set_min_level(level);
            assert_eq!(log::Log::enabled(&logger, record.metadata()), level == Level::Info);
            log::Log::log(&logger, &record);
        }
    });
    assert_eq!(lines, ["n:-3 ms:1.0 up:true s=1 a:[]"]);
}

#[test]
fn a_layer_obeys_the_level_at_once_and_leaves_other_layers_alone() {
    let lines = appended(|queue| {
        let layer = |tag| Layer::new(queue.shared_producer(tag).unwrap());
        let _default = tracing_subscriber::registry().with(layer("a")).with(layer("b")).set_default();
        for (round, level) in [Level::Info, Level::Debug, Level::Info].into_iter().enumerate() {
            queue.set_min_level_of("a", Some(level)).unwrap();
            tracing::debug!(target: "t", "{round}");
        }
    });
    assert_eq!(lines, ["debug b: 0 target=t", "debug a: 1 target=t", "debug b: 1 target=t", "debug b: 2 target=t"]);
}

#[test]
fn filtering_all_layers_evaluates_no_argument_below_the_level_and_keeps_spans() {
    let mut evaluated = Vec::new();
    let lines = appended(|queue| {
        let layer = Layer::open(queue.path(), "web").unwrap().filter_all_layers();
        let _default = tracing_subscriber::registry().with(layer).set_default();
        queue.set_min_level(Level::Error);
        let _span = tracing::debug_span!("s").entered();
        for (round, level) in [Level::Info, Level::Debug, Level::Info].into_iter().enumerate() {
            queue.set_min_level(level);
            let mut argument = || {
                evaluated.push(round);
                round
            };
            tracing::debug!(target: "t", "{}", argument());
        }
    });
    assert_eq!((lines, evaluated), (vec!["debug web: 1 target=t span=s".to_owned()], vec![1]));
}

#[test]
fn locations_are_added_when_asked_for() {
    let mut line = 0;
    let lines = appended(|queue| {
        let producer = queue.shared_producer("web").unwrap();
        let subscriber = tracing_subscriber::registry().with(Layer::new(producer.clone()).with_locations());
        line = line!() + 1;
        tracing::subscriber::with_default(subscriber, || tracing::info!(ms = 9, "traced"));
        let mut record = log::Record::builder();
        record.target("logging").file(Some(file!())).line(Some(line + 1)).module_path(Some(module_path!()));
        let logger = Logger::new(producer).with_locations();
        log::Log::log(&logger, &record.key_values(&("ms", 9)).args(format_args!("logged")).build());
    });
    let wanted = |message, line| {
        format!("info web: {message} target=logging ms=9 file={} line={line} function=logging", file!())
    };
    assert_eq!(lines, [wanted("traced", line), wanted("logged", line + 1)]);
}

#[test]
fn an_error_keeps_its_chain_of_sources() {
    #[derive(Debug)]
    struct Failure(&'static str, Option<Box<Failure>>);

    impl fmt::Display for Failure {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }
    }

    impl std::error::Error for Failure {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            self.1.as_deref().map(|source| source as _)
        }
    }

    let error = Failure("no order", Some(Failure("no card", Some(Failure("timed out", None).into())).into()));
    let lines = traced(|| {
        tracing::error!(error = &error as &dyn std::error::Error, "failed");
        tracing::error!(error = &Failure("alone", None) as &dyn std::error::Error, "failed");
    });
    assert!(lines[0].ends_with(" error=no order error.sources=no card: timed out"), "{lines:?}");
    assert!(lines[1].ends_with(" error=alone"), "{lines:?}");
}

#[test]
fn both_may_create_their_queue_and_follow_it_to_a_new_file() {
    let folder = tempfile::tempdir().unwrap();
    let (path, options) = (folder.path().join("q"), Options::new().size(1 << 20));
    let logger = Logger::open_or_create(&path, "web", &options).unwrap();
    let layer = Layer::open_or_create(&path, "web", &options).unwrap();
    Queue::remove_by_force(&path).unwrap();
    let mut consumer = Queue::create(&path, &options).unwrap().consumer().unwrap();
    log::Log::log(&logger, &log::Record::builder().args(format_args!("by log")).build());
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || tracing::info!("by tracing"));
    let batch = consumer.take(Limit::default()).unwrap();
    assert!(batch.records().map(|record| record.message()).eq([&b"by log"[..], b"by tracing"]));
}
