//! The `${...}` of shmqd's configuration: the input is one value.

#![no_main]

#[path = "../../shmq-daemon/tests/daemon/expansion_syntax/invariants.rs"]
mod invariants;
#[path = "../../shmq-daemon/src/config/expand/syntax.rs"]
mod syntax;

libfuzzer_sys::fuzz_target!(|input: &str| invariants::check(input));
