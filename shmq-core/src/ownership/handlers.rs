//! The library's one set of fork handlers, its handlers for the exit of a thread and of the process, and the registry that they walk.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicU64};
use std::sync::{Arc, Weak};

use super::incarnation::{self, Incarnation, is_forking};
use crate::layout::tenure::Tenure;
use crate::sys::guest::{HeldSignals, unnoticed};

/// Something that has to know of forks or of exits. Each method runs with signals held
/// back and the registry locked, and may not allocate. A listener's drop may run there too.
pub(crate) trait Listener: Send + Sync {
    fn before_fork(&self) {}
    fn in_parent(&self) {}
    fn in_child(&self) {}
    fn at_thread_exit(&self) {}
    fn at_process_exit(&self, _: Tenure) {}
}

/// A pthread mutex guards the list, since fork handlers lock in one call and unlock in another.
struct Registry {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    listeners: UnsafeCell<Vec<Weak<dyn Listener>>>,
    /// The forking thread's signal mask, as it was before the fork.
    signals: UnsafeCell<Option<HeldSignals>>,
}

// SAFETY: the cells are only touched under `mutex`, and hold values that any thread may use.
unsafe impl Sync for Registry {}

static REGISTRY: Registry = Registry {
    mutex: UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER),
    listeners: UnsafeCell::new(Vec::new()),
    signals: UnsafeCell::new(None),
};

/// The key whose destructor tells of a thread's exit, or -1.
static EXIT_KEY: AtomicI64 = AtomicI64::new(-1);

static THREAD_SET_UP: AtomicPtr<()> = AtomicPtr::new(std::ptr::null_mut());

/// The incarnation that has called `exit`, above its status.
static EXIT: AtomicU64 = AtomicU64::new(0);

/// Lends `work` the list. The caller holds signals back.
fn with_listeners(work: impl FnOnce(&mut Vec<Weak<dyn Listener>>)) {
    // Another library's fork handler may come here while ours has the mutex.
    let has_mutex = is_forking();
    // SAFETY: the mutex is static, and is held while the list is borrowed. `work` does not come here again.
    unsafe {
        if !has_mutex {
            libc::pthread_mutex_lock(REGISTRY.mutex.get());
        }
        work(&mut *REGISTRY.listeners.get());
        if !has_mutex {
            libc::pthread_mutex_unlock(REGISTRY.mutex.get());
        }
    }
}

fn notify_listeners(event: impl Fn(&dyn Listener)) {
    unnoticed(|| {
        with_listeners(|all| {
            for listener in all.iter().filter_map(Weak::upgrade) {
                event(&*listener);
            }
        });
    });
}

extern "C" fn before_fork() {
    // A child forked in the middle of `install` registers the handlers a second time.
    if is_forking() {
        return;
    }
    let signals = HeldSignals::new();
    // SAFETY: the mutex is static, and guards the cell.
    unsafe {
        libc::pthread_mutex_lock(REGISTRY.mutex.get());
        *REGISTRY.signals.get() = Some(signals);
    }
    incarnation::begin_fork();
    notify_listeners(|listener| listener.before_fork());
}

fn end_fork() {
    incarnation::end_fork();
    // SAFETY: `before_fork` locked the mutex, which guards the cell.
    unsafe {
        let signals = (*REGISTRY.signals.get()).take();
        libc::pthread_mutex_unlock(REGISTRY.mutex.get());
        drop(signals);
    }
}

// A libc may run a handler that was registered in the middle of this fork, so both of these look first.
extern "C" fn after_fork_in_parent() {
    if is_forking() {
        notify_listeners(|listener| listener.in_parent());
        end_fork();
    }
}

extern "C" fn after_fork_in_child() {
    if is_forking() {
        incarnation::forget_parent_id();
        notify_listeners(|listener| listener.in_child());
        end_fork();
    }
}

extern "C" fn at_thread_exit(_: *mut libc::c_void) {
    let signals = HeldSignals::new();
    notify_listeners(|listener| listener.at_thread_exit());
    // A handler that appended after the last destructor would leave a slot to whichever thread gets
    // this one's stack. So signals stay held, but for the main thread, whose stack nobody gets.
    if nix::unistd::gettid() != nix::unistd::getpid() {
        std::mem::forget(signals);
    }
}

/// What a lane says of a process that has called `exit` with `status`.
fn tenure_after_exit(status: u8) -> Tenure {
    if cfg!(target_env = "gnu") { Tenure::Exiting(status) } else { Tenure::Exiting(0) }
}

/// What lanes are to say of this process, if it has called `exit`.
pub(crate) fn exit_tenure() -> Option<Tenure> {
    let exit = EXIT.load(Relaxed);
    (exit >> 8 == u64::from(Incarnation::current().id())).then(|| tenure_after_exit(exit as u8))
}

/// glibc passes the status to a handler of `__cxa_atexit` as it does to one of `on_exit`, which could not be taken
/// back when a plug-in is unloaded. With another libc, `status` means nothing.
extern "C" fn at_process_exit(_: *mut libc::c_void, status: libc::c_int) {
    let _signals = HeldSignals::new();
    EXIT.store(u64::from(Incarnation::current().id()) << 8 | u64::from(status as u8), Relaxed);
    // The child of a raw `clone` may have inherited the mutex locked, and its exit must not hang.
    let try_lock = |_| {
        // SAFETY: the mutex is static.
        let has_mutex = unsafe { libc::pthread_mutex_trylock(REGISTRY.mutex.get()) } == 0;
        if !has_mutex {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        has_mutex
    };
    if unnoticed(|| (0..100).any(try_lock)) {
        // SAFETY: this thread has the mutex, which guards the list.
        unsafe {
            for listener in (*REGISTRY.listeners.get()).iter().filter_map(Weak::upgrade) {
                listener.at_process_exit(tenure_after_exit(status as u8));
            }
            libc::pthread_mutex_unlock(REGISTRY.mutex.get());
        }
    }
}

/// Registers the handlers, once. It comes before anything else in this folder.
pub(super) fn install() {
    extern "C" fn first_time() {
        incarnation::map_word();
        let mut key = 0;
        // SAFETY: `key` is writable, and the handlers suit the places that they are called from.
        unsafe {
            if libc::pthread_key_create(&mut key, Some(at_thread_exit)) == 0 {
                EXIT_KEY.store(key.into(), Release);
            }
            libc::pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child));
            // `atexit` only hands the address on to `__cxa_atexit`, with the handle of the object that it is linked into.
            type Handler = extern "C" fn(*mut libc::c_void, libc::c_int);
            libc::atexit(std::mem::transmute::<Handler, extern "C" fn()>(at_process_exit));
        }
    }
    // Not std's `Once`, on which a child forked at the wrong moment would wait for ever.
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    let _signals = HeldSignals::new();
    // SAFETY: only libc touches the control word.
    unsafe { libc::pthread_once(&raw mut ONCE, first_time) };
}

/// Has `listener` told of forks and of exits for as long as it lives.
pub(crate) fn listen(listener: &Arc<impl Listener + 'static>) {
    let _signals = HeldSignals::new();
    let listener = Arc::downgrade(listener);
    with_listeners(|all| {
        all.retain(|other| other.strong_count() > 0);
        all.push(listener);
    });
}

/// Has each thread call `set_up` in its first append to a shared producer, with signals held back.
pub fn set_up_threads_with(set_up: extern "C" fn()) {
    THREAD_SET_UP.store(set_up as *mut (), Release);
}

/// Has the listeners told when this thread exits.
pub(super) fn watch_this_thread() {
    // SAFETY: it is null, or came from `set_up_threads_with`.
    let set_up = unsafe { std::mem::transmute::<*mut (), Option<extern "C" fn()>>(THREAD_SET_UP.load(Acquire)) };
    if let Some(set_up) = set_up {
        set_up();
    }
    if let Ok(key) = EXIT_KEY.load(Acquire).try_into() {
        // SAFETY: the key exists, and its value only has to differ from null.
        unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) };
    }
}
