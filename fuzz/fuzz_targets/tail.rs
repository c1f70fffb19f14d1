//! A file of any bytes, as the file input reads it: plain, encoded, and as a container's log. And a file's name.

#![no_main]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[path = "../../internal/text/tests/reading/tail_properties.rs"]
mod properties;

#[allow(dead_code, reason = "only what reads input is fuzzed")]
#[path = "../../shmq-daemon/src/input/file/rotated_names.rs"]
mod rotated_names;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    properties::check(input);
    let path = Path::new(OsStr::from_bytes(input));
    assert!(rotated_names::family_of(path).as_os_str().len() <= input.len());
});
