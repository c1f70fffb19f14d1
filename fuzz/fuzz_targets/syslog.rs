//! A syslog message: the input is one datagram.

#![no_main]

#[path = "../../shmq-program/tests/syslog/invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|input: &[u8]| invariants::check(input));
