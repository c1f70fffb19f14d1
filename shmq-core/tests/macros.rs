//! The logging macros give what `format!` gives.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use shmq_core::{AppendError, Consumer, Level, Limit, Options, Producer, Queue, Value, debug, error, info, log, warn};

const MAX_RECORD: usize = 16384;

struct Fixture {
    queue: Queue,
    producer: Producer,
    consumer: Consumer,
    _folder: tempfile::TempDir,
}

impl Fixture {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let options = Options::new().size(1 << 20).max_record(MAX_RECORD as u64);
        let queue = Queue::create(folder.path().join("queue"), &options).unwrap();
        Self { producer: queue.producer("test").unwrap(), consumer: queue.consumer().unwrap(), queue, _folder: folder }
    }

    /// Each record's level and text, and whether it was deferred.
    fn take(&mut self) -> Vec<(Level, String, bool)> {
        let batch = self.consumer.take(Limit::default()).unwrap();
        let read = |record: shmq_core::Record<'_>| {
            let mut rendered = Vec::with_capacity(1);
            let is_deferred = shmq_core::internal::message_via(&record, &mut rendered).as_ptr() == rendered.as_ptr();
            (record.level(), String::from_utf8(record.message().into()).unwrap(), is_deferred)
        };
        let records = batch.records().map(read).collect();
        batch.ack();
        records
    }

    fn texts(&mut self) -> Vec<String> {
        self.take().into_iter().map(|(_, text, _)| text).collect()
    }

    #[track_caller]
    fn expect(&mut self, outcome: Result<(), AppendError>, text: String, is_deferred: bool, call: &str) {
        assert_eq!((outcome, self.take()), (Ok(()), vec![(Level::Info, text, is_deferred)]), "{call}");
    }
}

macro_rules! check {
    ($fixture:ident, $is_deferred:expr, $($format:tt)*) => {{
        let outcome = info!($fixture.producer, $($format)*);
        $fixture.expect(outcome, format!($($format)*), $is_deferred, stringify!($($format)*));
    }};
}

macro_rules! check_each {
    ($fixture:ident, $value:ident: $($format:literal)*) => { $(check!($fixture, true, $format, $value);)* };
}

struct Shown<F>(F);

impl<F: Fn(&mut fmt::Formatter<'_>) -> fmt::Result> fmt::Display for Shown<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0(f)
    }
}

fn shown(show: impl Fn(&mut fmt::Formatter<'_>) -> fmt::Result) -> impl fmt::Display {
    Shown(show)
}

#[test]
fn integers_equal_format() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(1);
    macro_rules! check_types {
        ($($kind:ty)*) => {$(
            let seeded = (0..200).map(|_| (random.i128(..) >> random.u32(..128)) as $kind);
            for n in [0, 1, 9, 10, !0, <$kind>::MIN, <$kind>::MAX].into_iter().chain(seeded) {
                check!(fixture, true, "{n} {n:+#?} {n:x} {n:#X} {n:+#b} {n:#o} {n:<#012x}", n = n);
            }
        )*};
    }
    check_types!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);
    for n in (0..500).map(|_| random.i64(..) >> random.u32(..64)) {
        check_each!(fixture, n: "{:}" "{:7}" "{:<7}" "{:^8}" "{:é>9}" "{:07}" "{:*^+07}" "{:0<7}" "{:7.2}" "{:#20b}" "{:00}");
    }
}

#[test]
fn floats_equal_format() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(2);
    let mut numbers = vec![0.0, 0.5, 1.5, 2.5, 0.125, 0.9995, 1e-4, 1e-5, 1e15, 1e16, 1e23, 5e-324, 1e-45];
    numbers.extend([f64::MAX, f64::MIN_POSITIVE, f64::EPSILON, f64::INFINITY, f64::NAN, f32::MAX.into()]);
    for _ in 0..500 {
        numbers.push(f64::from_bits(random.u64(..)));
        numbers.push(random.f64() * 10_f64.powi(random.i32(-8..20)));
        numbers.push(f64::from(random.u16(..)) / f64::from(1 << random.u32(..12)));
    }
    for double in numbers.into_iter().flat_map(|number| [number, -number]) {
        check_each!(fixture, double: "{}" "{:?}" "{:+}" "{:.0}" "{:.3}" "{:.19}" "{:.40?}" "{:+012.2}" "{:🦀^12.1}" "{:#9?}");
        let single = double as f32;
        check_each!(fixture, single: "{}" "{:?}" "{:.0}" "{:+.12}" "{:<09}");
    }
}

#[test]
fn text_equals_format() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(3);
    let alphabet = ['a', '{', '}', '\0', '\n', 'é', '€', '🦀', char::MAX];
    for _ in 0..300 {
        let text: String = (0..random.usize(..12)).map(|_| random.choice(alphabet).unwrap()).collect();
        check_each!(fixture, text: "{}" "{:7}" "{:>7}" "{:€^8}" "{:.0}" "{:.3}" "{:<<6.4}" "{:+#07}" "{:{>5}");
        let character = random.choice(alphabet).unwrap();
        let truth = random.bool();
        check_each!(fixture, character: "{}" "{:3}" "{:>03}" "{:.0}");
        check_each!(fixture, truth: "{}" "{:?}" "{:07}" "{:^7.2?}");
    }
    let cow = Cow::from("cow");
    let boxed = Box::<str>::from("box");
    let shared = Arc::<str>::from("arc");
    check!(fixture, true, "{cow} {boxed} {shared} {} {} {} {}", Rc::new(1), &&2.5, &mut 'c', &"str"[1..]);
}

#[test]
fn arguments_are_found_as_format_finds_them() {
    let mut fixture = Fixture::new();
    let level = 1;
    let argument0 = "two";
    let r#type = 3.5;
    let größe = 4;
    check!(fixture, true, "{level} {argument0:>5} {type} {größe} {}", 5);
    check!(fixture, true, "{1} {} {0} {} {level} {name:03}", 'a', 'b', name = 7, level = level == 2,);
    check!(fixture, true, "{{{}}} }}{{ \u{7b}\x7d {{}}", level == 1, size_of::<Result<u8, u8>>());
    check!(fixture, true, r#""{0 }" \n {fn}"#, -1, fn = 2);
}

#[test]
fn other_types_and_specs_are_formatted_at_once() {
    let mut fixture = Fixture::new();
    let w = 9;
    let p = 2;
    let text = "a\"\n";
    check!(fixture, false, "no arguments {{}}");
    check!(fixture, false, "{:>w$.p$} {:2$}", 1.0, 2, 5);
    check!(fixture, false, "{:.*} {}", p, 1.0, text);
    check!(fixture, false, "{text:?} {:?}", '\'');
    check!(fixture, false, "{:e}", 1234.5);
    check!(fixture, false, "{:#x?}", 255);
    check!(fixture, false, "{:p} {text:p}", &w);
    check!(fixture, false, "{w} {:#?} {:>12}", Some([p]), std::net::Ipv4Addr::LOCALHOST);
    check!(fixture, false, "{:}<5}", w);
    check!(fixture, false, "zero \0 {w}");
    check!(fixture, false, concat!("{}", " and {}"), w, p);
    check!(fixture, false, "{}", format_args!("{w} {p}"));
    for len in 505..520 {
        check!(fixture, false, "{:?} {len}", "x".repeat(len));
    }
}

#[test]
fn long_messages_are_whole_or_refused() {
    let mut fixture = Fixture::new();
    check!(fixture, true, "{:4000}", 1);
    check!(fixture, true, "{:.3700}", f64::MIN);
    check!(fixture, false, "{:🦀<2000}", 1);
    check!(fixture, false, "{0:3000} {0:3000}", 1);
    check!(fixture, false, "{:.5000}", 0.1);
    let limit = MAX_RECORD;
    let tiny = -5e-324;
    let shared = fixture.queue.shared_producer("test").unwrap();
    for len in limit - 400..limit + 2 {
        let text = "x".repeat(len);
        let outcomes = [info!(fixture.producer, "{text}{tiny}"), info!(shared, "{text}{tiny}")];
        let whole = format!("{text}{tiny}");
        if whole.len() <= limit {
            assert_eq!((outcomes, fixture.texts()), ([Ok(()); 2], vec![whole; 2]));
        } else {
            assert_eq!((outcomes, fixture.texts()), ([Err(AppendError::TooLarge { limit }); 2], vec![]));
        }
    }
    let endless = shown(|f| (0_u64..).try_for_each(|_| f.write_str("more")));
    assert_eq!(info!(shared, "{endless}"), Err(AppendError::TooLarge { limit }));
}

#[test]
fn a_full_queue_counts_the_drop() {
    let mut fixture = Fixture::new();
    let refusal = (0_u32..).find_map(|n| info!(fixture.producer, "{n}").err());
    assert_eq!((refusal, fixture.producer.dropped()), (Some(AppendError::Full), 1));
}

#[test]
fn arguments_are_evaluated_once_in_order_and_not_below_the_level() {
    let mut fixture = Fixture::new();
    let shared = fixture.queue.shared_producer("test").unwrap();
    let calls = Cell::new(0);
    let next = || calls.replace(calls.get() + 1);
    info!(fixture.producer, "{1} {0} {1}", next(), next()).unwrap();
    info!(shared, "{0:?} {0:?}", Some(next())).unwrap();
    log!([&shared; 9][next()], [Level::Alert; 9][next()], "{}", next()).unwrap();
    assert_eq!(fixture.texts(), ["1 0 1", "Some(2) Some(2)", "5"]);

    fixture.queue.set_min_level(Level::Warning);
    assert_eq!([info!(fixture.producer, "{}", next()), debug!(shared, "{:?}", Some(next()))], [Ok(()); 2]);
    assert_eq!((calls.get(), fixture.take(), shared.dropped()), (6, vec![], 0));
    warn!(fixture.producer, "{}", next()).unwrap();
    error!(shared, "{}", next()).unwrap();
    fixture.queue.set_min_level(Level::Debug);
    debug!(fixture.producer, "{}", next()).unwrap();
    let levels: Vec<_> = fixture.take().into_iter().map(|(level, ..)| level).collect();
    assert_eq!(levels, [Level::Warning, Level::Error, Level::Debug]);
}

#[test]
fn a_producer_is_taken_in_any_wrapping() {
    let mut fixture = Fixture::new();
    let shared = Arc::new(fixture.queue.shared_producer("test").unwrap());
    let locked = Mutex::new(fixture.queue.producer("test").unwrap());
    let borrowed = &mut fixture.producer;
    info!(borrowed, "{}", borrowed.dropped()).unwrap();
    info!(&mut *borrowed, "{}", 1).unwrap();
    info!(shared, "{}", 2).unwrap();
    info!(&*shared, "{}", 3).unwrap();
    info!(locked.lock().unwrap(), "{}", 4).unwrap();
    assert_eq!(fixture.texts(), ["0", "1", "2", "3", "4"]);
}

#[test]
fn a_display_that_logs_panics_fails_or_changes_does_no_harm() {
    let mut fixture = Fixture::new();
    let shared = fixture.queue.shared_producer("test").unwrap();
    let logs = shown(|f| write!(f, "{:?}", info!(shared, "inner {:?}", Some(1))));
    info!(shared, "outer {logs}").unwrap();
    let panics = shown(|_| panic!("as the test asks"));
    catch_unwind(AssertUnwindSafe(|| info!(shared, "lost {panics}"))).unwrap_err();
    catch_unwind(AssertUnwindSafe(|| info!(fixture.producer, "lost {panics}"))).unwrap_err();
    let fails = shown(|f| f.write_str("half").and(Err(fmt::Error)));
    info!(fixture.producer, "a {fails} b").unwrap();
    let calls = Cell::new(1);
    let changes = shown(|f| write!(f, "{}", calls.replace(calls.get() * 100)));
    info!(shared, "{changes}").unwrap();
    assert_eq!(fixture.texts(), ["inner Some(1)", "outer Ok(())", "a half<formatting failed>", "1"]);
}

#[test]
fn fields_keep_their_types_and_are_only_borrowed() {
    let mut fixture = Fixture::new();
    let shared = fixture.queue.shared_producer("test").unwrap();
    let (path, ms) = (String::from("/index"), 9.5);
    let address = std::net::Ipv4Addr::LOCALHOST;
    info!(fixture.producer, status = 200, ms = ms, "http.path" = path, r#type = &path, ok = 1 == 1; "served {path} in {ms}").unwrap();
    log!(shared, Level::Alert, from = %address, tries = ?Some(3), ids = Value::Json(b"[1]"),; "{:?}", Some(&path))
        .unwrap();
    warn!(shared, bytes = &b"\xff"[..]; "no arguments").unwrap();

    let batch = fixture.consumer.take(Limit::default()).unwrap();
    let fields: Vec<Vec<_>> = batch
        .records()
        .map(|record| record.values().map(|(key, value)| (str::from_utf8(key).unwrap(), value)).collect())
        .collect();
    let path = Value::Text(b"/index");
    assert_eq!(
        fields[0],
        [("status", 200.into()), ("ms", 9.5.into()), ("http.path", path), ("type", path), ("ok", true.into())]
    );
    assert_eq!(fields[1], [("from", "127.0.0.1".into()), ("tries", "Some(3)".into()), ("ids", Value::Json(b"[1]"))]);
    assert_eq!(fields[2], [("bytes", Value::Text(b"\xff"))]);
    drop(batch);
    let records = fixture.take();
    assert_eq!(records[0], (Level::Info, "served /index in 9.5".into(), true));
    assert_eq!(records[1], (Level::Alert, "Some(\"/index\")".into(), false));
    assert!(matches!(info!(shared, large = "x".repeat(MAX_RECORD); "{}", 1), Err(AppendError::TooLarge { .. })));
}

#[test]
fn short_messages_go_on_across_blocks() {
    let mut fixture = Fixture::new();
    let shared = fixture.queue.shared_producer("test").unwrap();
    let mut expected = Vec::new();
    for number in 0..300 {
        let text = "x".repeat(2 * number);
        info!(fixture.producer, "{number} {text}").and(info!(shared, "{number} {text}")).unwrap();
        expected.extend(std::iter::repeat_n((Level::Info, format!("{number} {text}"), true), 2));
    }
    assert_eq!(fixture.take(), expected);
}

#[test]
fn a_producer_with_locations_adds_them_after_the_fields_and_still_defers() {
    let mut fixture = Fixture::new();
    let mut own = fixture.queue.producer("test").unwrap().with_locations();
    let shared = fixture.queue.shared_producer("test").unwrap().with_locations();
    let first = line!() + 1;
    info!(own, "took {} ms", 912).unwrap();
    info!(shared, "bare").unwrap();
    std::iter::once(()).for_each(|()| warn!(shared, status = 503; "at once: {:?}", "x").unwrap());
    info!(fixture.producer, "not asked for {}", 1).unwrap();

    let batch = fixture.consumer.take(Limit::default()).unwrap();
    let function = "macros::a_producer_with_locations_adds_them_after_the_fields_and_still_defers";
    for (line, record) in (first..).zip(batch.records()) {
        let location = [("file", file!().into()), ("line", Value::I64(line.into())), ("function", function.into())];
        let own_fields = (record.level() == Level::Warning).then_some(("status", Value::I64(503)));
        let wanted = own_fields.into_iter().chain(location).filter(|_| line < first + 3);
        assert!(record.values().eq(wanted.map(|(key, value)| (key.as_bytes(), value))), "{record:?}");
    }
    drop(batch);
    let deferred: Vec<_> = fixture.take().into_iter().map(|(_, _, is_deferred)| is_deferred).collect();
    assert_eq!(deferred, [true, false, false, true]);
}
