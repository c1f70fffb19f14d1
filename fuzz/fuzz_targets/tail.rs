//! A file of any bytes, as the file input reads it: plain, encoded, and as a container's log.

#![no_main]

#[path = "../../internal/text/tests/reading/tail_properties.rs"]
mod properties;

libfuzzer_sys::fuzz_target!(|input: &[u8]| properties::check(input));
