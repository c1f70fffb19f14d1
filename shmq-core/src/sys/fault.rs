//! Named points at which the crash tests stop or kill a process.
//!
//! They exist only in a debug build with the `__fault-points` feature. There,
//! `SHMQ_FAULT=POINT:ACTION[:N]` acts the Nth time POINT is reached: `kill` and `stop` raise the
//! signal, and `skip` leaves out a step of recovery, to show that the tests notice.

/// Marks a step of a protocol.
#[inline(always)]
pub(crate) fn point(name: &str) {
    skipped(name);
}

#[cfg(not(all(feature = "__fault-points", debug_assertions)))]
#[inline(always)]
pub(crate) fn skipped(_name: &str) -> bool {
    false
}

#[cfg(all(feature = "__fault-points", debug_assertions))]
pub(crate) fn skipped(name: &str) -> bool {
    use std::sync::OnceLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static PLAN: OnceLock<Option<String>> = OnceLock::new();
    static REACHED: AtomicU64 = AtomicU64::new(0);
    let Some(plan) = PLAN.get_or_init(|| std::env::var("SHMQ_FAULT").ok()) else {
        return false;
    };
    let mut parts = plan.split(':');
    if parts.next() != Some(name) {
        return false;
    }
    let signal = match parts.next() {
        Some("kill") => libc::SIGKILL,
        Some("stop") => libc::SIGSTOP,
        _ => return true,
    };
    let nth = parts.next().and_then(|nth| nth.parse().ok()).unwrap_or(1);
    if REACHED.fetch_add(1, Ordering::Relaxed) + 1 == nth {
        // SAFETY: raising a signal in this process touches no memory.
        unsafe { libc::raise(signal) };
    }
    false
}
