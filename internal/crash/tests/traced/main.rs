//! The release build under ptrace: killed, paused and signalled after each instruction of an
//! append, a fork or a thread's exit, and its system calls counted.
//!
//! `SHMQ_TRACE_POINTS` is the size of each test's sample of instructions, or `all`.
//! `SHMQ_TRACE_SEED` chooses another sample.

#[cfg(target_arch = "x86_64")]
mod audit;
#[cfg(target_arch = "x86_64")]
mod inject;
#[cfg(target_arch = "x86_64")]
mod launcher;
#[cfg(target_arch = "x86_64")]
mod path;
#[cfg(target_arch = "x86_64")]
mod run;
mod steady;
#[cfg(target_arch = "x86_64")]
mod tracee;

#[cfg(not(target_arch = "x86_64"))]
#[test]
#[ignore = "the tracer knows the registers and breakpoints of x86-64 only"]
fn may_be_killed_paused_and_signalled_anywhere() {
    panic!("tracee.rs has not been ported to this processor");
}

/// A module of tests for each stretch.
macro_rules! stretches {
    ($($name:ident: $stretch:ident,)*) => {$(
        #[cfg(target_arch = "x86_64")]
        mod $name {
            use shmq_crash::stretch::Stretch;

            use crate::inject::{Injection, at_each_point, pause_at_every_point};

            #[test]
            fn may_be_killed_anywhere() {
                at_each_point(Stretch::$stretch, Injection::Kill);
            }

            #[test]
            fn may_be_paused_anywhere() {
                at_each_point(Stretch::$stretch, Injection::Pause);
            }

            #[test]
            fn may_be_paused_everywhere() {
                pause_at_every_point(Stretch::$stretch);
            }

            #[test]
            fn may_be_signalled_anywhere() {
                at_each_point(Stretch::$stretch, Injection::Signal);
            }
        }
    )*};
}

stretches! {
    append: Append,
    batch: Batch,
    reservation: Reservation,
    spanning_append: SpanningAppend,
    first_append: FirstAppend,
    shared_append: SharedAppend,
    deferred_append: DeferredAppend,
    shared_spanning_append: SharedSpanningAppend,
    shared_first_append: SharedFirstAppend,
    borrowing_first_append: BorrowingFirstAppend,
    borrowing_append: BorrowingAppend,
    thread_exit: ThreadExit,
    fork_in_parent: ForkInParent,
    fork_in_child: ForkInChild,
    fork_in_family_child: ForkInFamilyChild,
    child_first_append: ChildFirstAppend,
    child_shared_first_append: ChildSharedFirstAppend,
    family_first_append: FamilyFirstAppend,
}
