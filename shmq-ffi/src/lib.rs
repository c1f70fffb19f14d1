//! The Rust half of libshmq and libshmq-syslog. `c/` has the variadic functions and the crash handler.
//!
//! `include/shmq.h` documents every exported function, and is the safety contract of each: a
//! pointer is null or leads to what the header says, and a handle is used by the threads that it
//! allows. The `SAFETY` comments here call that "the contract".

// Each floor imports from those above it only.
mod text;

mod catcher;
mod failure;

mod arguments;
mod boundary;

mod drafts;
mod values;

mod consumer;
mod queue;
mod shared;

mod crash;
mod deferred;
mod producer;
mod submit;

mod printf;

mod syslog;

#[cfg(test)]
mod header_check;
