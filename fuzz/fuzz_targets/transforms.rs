//! Text of any bytes, through `redact` and `time_field`.

#![no_main]

#[allow(dead_code, reason = "only what reads input is fuzzed")]
#[path = "../../shmq-daemon/src/transform/redact/mod.rs"]
mod redact;
#[allow(dead_code, reason = "only what reads input is fuzzed")]
#[path = "../../shmq-daemon/src/transform/time_field.rs"]
mod time_field;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    redact::properties::check(input);
    assert!(time_field::parse(input).is_none_or(|time| time > 0 && time < 1 << 63));
});
