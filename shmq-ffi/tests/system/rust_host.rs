//! A host with its own copy of std, whose panics must still print and unwind.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null, null_mut};

unsafe extern "C" {
    fn shmq_open(queue: *const c_char, tag: *const c_char, out: *mut *mut c_void) -> c_int;
}

fn main() {
    // SAFETY: the arguments are as shmq.h asks.
    assert_eq!(unsafe { shmq_open(c"absent".as_ptr(), null(), &mut null_mut()) }, -2);
    assert!(std::panic::catch_unwind(|| panic!("a panic of the host")).is_err());
}
