//! The ground floor: the kernel and libc behind safe types. Nothing here knows of queues.

pub(crate) mod atomic;
pub(crate) mod bytes;
pub(crate) mod clock;
pub(crate) mod cpu;
pub(crate) mod digits;
pub(crate) mod fault;
pub(crate) mod futex;
pub(crate) mod guest;
pub(crate) mod large_file;
pub(crate) mod lock;
pub(crate) mod procfs;
pub(crate) mod quick_clock;
pub(crate) mod sigbus;
