//! Having the kernel tell producers that the consumer of a removed file has died.
//!
//! When a thread ends, Linux looks at the word that its robust list names as pending. If that holds the thread's id,
//! it becomes `FUTEX_OWNER_DIED`. A thread has one such list, which is libc's, so this needs a thread of its own.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use super::attachment::Attachment;
use super::incarnation::Incarnation;
use crate::sys::guest::HeldSignals;

/// The kernel's `struct robust_list_head`.
#[repr(C)]
struct RobustList {
    first: *const Self,
    futex_offset: libc::c_long,
    pending: usize,
}

/// # Safety
/// `list` is null, or lasts until another is set. The thread locks no robust mutex.
unsafe fn set_robust_list(list: *const RobustList) -> bool {
    // SAFETY: the caller's promise.
    unsafe { libc::syscall(libc::SYS_set_robust_list, list, size_of::<RobustList>()) == 0 }
}

/// A thread that only sleeps, until this is dropped.
pub(crate) struct Drainer {
    pub(crate) tid: u32,
    incarnation: Incarnation,
    thread: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Drainer {
    /// `None` if the process may have no further thread, or no robust list.
    pub(crate) fn start(attachment: &Arc<Attachment>) -> Option<Self> {
        let attachment = Arc::clone(attachment);
        let (tell_tid, tid) = mpsc::channel();
        let (keep_running, dropped) = mpsc::channel();
        let sleep = move || {
            let pending = attachment.region().header().queue_level.drainer_address();
            let mut list = RobustList { first: std::ptr::null(), futex_offset: 0, pending };
            // A list that leads to its own head is empty.
            list.first = &raw const list;
            // SAFETY: `list` and the mapping outlast the second call.
            unsafe {
                let is_set = set_robust_list(&raw const list);
                let _ = tell_tid.send(is_set.then(|| nix::unistd::gettid().as_raw() as u32));
                let _ = dropped.recv();
                set_robust_list(std::ptr::null());
            }
        };
        // The thread inherits the mask, so the host's signals stay with its own threads.
        let _signals = HeldSignals::new();
        let thread = std::thread::Builder::new().name("shmq-drainer".into()).spawn(sleep).ok()?;
        let mut this = Self { tid: 0, incarnation: Incarnation::current(), thread: Some((keep_running, thread)) };
        this.tid = tid.recv().ok()??;
        Some(this)
    }
}

impl Drop for Drainer {
    fn drop(&mut self) {
        match self.thread.take() {
            Some((keep_running, thread)) if self.incarnation.is_current() => {
                drop(keep_running);
                let _ = thread.join();
            }
            // A forked child has no such thread.
            inherited => std::mem::forget(inherited),
        }
    }
}
