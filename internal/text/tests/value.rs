//! Values as people type them.

use std::time::Duration;

use shmq_core::Level;
use shmq_text::value;

#[test]
fn every_spelling_of_a_size_means_the_same() {
    for text in ["32MiB", "32 mb", " 32M ", "32\u{a0}MB", "32768k", "33554432", "33_554_432", "0.03125 GiB"] {
        assert_eq!(value::size(text), Ok(32 << 20), "{text}");
    }
    for text in ["18446744073709551615.9999", "", "MiB", "-1", "32 parsecs", "1,5M", "99999999999999999999T"] {
        assert!(value::size(text).unwrap_err().contains("such as"), "{text}");
    }
    assert_eq!([0, 1023, 1536, 32 << 20].map(value::show_size), ["0 B", "1023 B", "1.5 KiB", "32 MiB"]);
}

#[test]
fn durations_need_a_unit() {
    for text in ["90s", "1m 30s", "90 Seconds", "1M30S", "1.5min", "90000 ms"] {
        assert_eq!(value::duration(text), Ok(Duration::from_secs(90)), "{text}");
    }
    for text in ["90", "", " ", "s", "1m30", "1m0"] {
        assert!(value::duration(text).unwrap_err().contains("unit"), "{text:?}");
    }
    assert_eq!(value::duration("0"), Ok(Duration::ZERO));
}

#[test]
fn a_duration_just_beyond_the_longest_is_refused() {
    let seconds = u64::MAX;
    assert_eq!(value::duration(&format!("{seconds}s 999999999ns")), Ok(Duration::MAX));
    for rest in ["s 1000000000ns", "s 999999999ns 1ns", ".9s 0.1s", "s 999999µs 1us", "s 1s"] {
        assert!(value::duration(&format!("{seconds}{rest}")).is_err(), "{rest}");
    }
}

#[test]
fn levels_modes_and_groups_are_read_or_refused_with_the_choices() {
    for text in ["WARN", "warning", " Warning ", "4"] {
        assert_eq!(value::level(text), Ok(Level::Warning));
    }
    assert!(value::level("8").unwrap_err().contains("notice, info, debug"));
    assert_eq!(["660", "0660", "0o660"].map(value::mode), [Ok(0o660), Ok(0o660), Ok(0o660)]);
    assert!(value::mode("689").is_err() && value::mode("4755").is_err());
    assert_eq!(["root", "17"].map(value::group), [Ok(0), Ok(17)]);
    assert!(value::group("no such group").is_err());
}
