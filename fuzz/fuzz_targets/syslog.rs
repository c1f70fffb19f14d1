//! A syslog message: the input is one datagram.

#![no_main]

#[path = "../../internal/text/tests/syslog/invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|input: &[u8]| invariants::check(input));
