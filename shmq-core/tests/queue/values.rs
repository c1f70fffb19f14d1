//! Fields with types.

use shmq_core::{Draft, FieldType, Level, Limit, Log, Options, Queue, Record, Value, WhenFull};

/// Appends `draft` to a new queue, and lets `check` see the record.
fn read_back(draft: impl Draft + Copy, check: impl FnOnce(Record<'_>)) {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("q"), &Options::new().size(1 << 20).max_record(100_000)).unwrap();
    queue.producer("web").unwrap().append_all([draft], WhenFull::Drop).unwrap();
    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::default()).unwrap();
    assert_eq!(batch.len(), 1);
    check(batch.records().next().unwrap());
}

#[test]
fn values_come_back_with_their_types_and_as_strings() {
    let cases = [
        (Value::from("42"), "42", Value::Text(b"42")),
        (0.into(), "0", Value::I64(0)),
        (99_999_999_u64.into(), "99999999", Value::I64(99_999_999)),
        (100_000_000.into(), "100000000", Value::I64(100_000_000)),
        (i64::MIN.into(), "-9223372036854775808", Value::I64(i64::MIN)),
        (7_u8.into(), "7", Value::I64(7)),
        (u64::MAX.into(), "18446744073709551615", Value::U64(u64::MAX)),
        (1.0.into(), "1.0", Value::F64(1.0)),
        ((-f64::MIN_POSITIVE).into(), "-2.2250738585072014e-308", Value::F64(-f64::MIN_POSITIVE)),
        (f64::NAN.into(), "NaN", Value::Text(b"NaN")),
        (f64::NEG_INFINITY.into(), "-Infinity", Value::Text(b"-Infinity")),
        (false.into(), "false", Value::Bool(false)),
        (Value::Json(b"{\"a\":[1]}"), "{\"a\":[1]}", Value::Json(b"{\"a\":[1]}")),
        (Value::Json(b"18446744073709551616"), "18446744073709551616", Value::Json(b"18446744073709551616")),
        (Value::Json(b"1e999"), "1e999", Value::Json(b"1e999")),
        (Value::Json(b""), "", Value::Json(b"")),
    ];
    for (given, text, read) in cases {
        read_back(Log::new(Level::Info, "m").with_fields(&[("a", b"1")]).with_values(&[("b", given)]), |record| {
            assert_eq!(record.message(), b"m");
            assert_eq!(record.fields().collect::<Vec<_>>(), [(&b"a"[..], &b"1"[..]), (b"b", text.as_bytes())]);
            assert_eq!(record.values().collect::<Vec<_>>(), [(&b"a"[..], Value::Text(b"1")), (b"b", read)]);
        });
    }
}

#[test]
fn every_finite_float_comes_back_exactly() {
    let mut random = fastrand::Rng::with_seed(1);
    let floats = std::iter::repeat_with(|| f64::from_bits(random.u64(..))).filter(|float| float.is_finite());
    let values: Vec<_> = floats.take(2_000).map(|float| ("", Value::F64(float))).collect();
    read_back(Log::new(Level::Info, "").with_values(&values), |record| {
        assert!(record.values().map(|(_, value)| ("", value)).eq(values.iter().copied()));
    });
}

#[test]
fn a_draft_may_give_fewer_or_more_types_than_fields() {
    #[derive(Clone, Copy)]
    struct Uneven {
        fields: usize,
        types: usize,
    }
    impl Draft for Uneven {
        fn message(&self, mut put: impl FnMut(&[u8])) {
            put(b"m");
        }

        fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
            for _ in 0..self.fields {
                put(b"k", b"\x01");
            }
        }

        fn field_types(&self, mut put: impl FnMut(FieldType)) {
            for _ in 0..self.types {
                put(FieldType::Json);
            }
        }
    }
    for (fields, types) in [(0, 2), (2, 0), (2, 1), (2, 9)] {
        read_back(Uneven { fields, types }, |record| {
            assert_eq!(record.message(), b"m");
            let is_json = record.typed_fields().map(|(_, _, field_type)| field_type == FieldType::Json);
            assert!(is_json.eq((0..fields).map(|at| at < types)));
        });
    }
}
