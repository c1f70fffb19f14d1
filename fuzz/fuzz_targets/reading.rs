//! Lines of any bytes, through `--parse` in each syntax, `--multiline` and `--strip-ansi`.

#![no_main]

#[path = "../../internal/text/tests/reading/properties.rs"]
mod properties;

libfuzzer_sys::fuzz_target!(|input: &[u8]| properties::check(input));
