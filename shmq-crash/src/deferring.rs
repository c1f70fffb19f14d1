//! Records that leave their formatting to the reader, and read as the plain ones do.

use std::ffi::CStr;
use std::mem::MaybeUninit;

use shmq_core::internal::Dialect;
use shmq_core::internal::printf::{Captured, Plan};
use shmq_core::{Draft, Level};

/// Hands `append` a record of the script as libshmq would have captured it. It does not allocate.
pub fn captured<T>(writer: u32, number: u64, record: &[u8], append: impl FnOnce(Captured<'_>) -> T) -> T {
    const FORMAT: &CStr = c"%u %.0f %.*s";
    let filler = record.splitn(3, |&byte| byte == b' ').last().unwrap();
    let values = [writer.into(), (number as f64).to_bits(), filler.len() as u64, filler.as_ptr() as u64];
    let mut words = values.map(|value| [value, 0]);
    let mut plan = MaybeUninit::uninit();
    assert!(Plan::parse(FORMAT.to_bytes(), &mut plan));
    // SAFETY: the plan has been filled in, and the words are the format's arguments.
    let call =
        unsafe { Captured::new(Level::Info, plan.assume_init_ref(), FORMAT.as_ptr(), words.as_mut_ptr(), usize::MAX) };
    append(call.expect("the record is deferred"))
}

/// Any bytes as the argument of `%s`, zeros too, which a C caller could not pass.
pub struct Quoted<'a>(pub &'a [u8]);

impl Quoted<'_> {
    /// What is stored before the bytes.
    pub const OVERHEAD: usize = 11;
}

impl Draft for Quoted<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(b"%s\0");
        put(&(self.0.len() as u64).to_ne_bytes());
        put(self.0);
    }

    fn dialect(&self) -> Dialect {
        Dialect::Printf
    }
}
