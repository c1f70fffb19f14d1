//! Deferred messages: any bytes render to a bounded text, in either dialect.

#![no_main]

use shmq_core::internal::{ALLOWANCE, Dialect, render};

libfuzzer_sys::fuzz_target!(|stored: &[u8]| {
    for dialect in [Dialect::Printf, Dialect::Rust, Dialect::Fmt] {
        let mut text = b"before".to_vec();
        render(dialect, stored, &mut text);
        let rendered = text.strip_prefix(b"before").expect("earlier text is left alone");
        assert!(rendered.len() <= stored.len() + ALLOWANCE);
    }
});
