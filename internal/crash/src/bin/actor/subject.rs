//! The process that the tracer pauses, signals and kills.
//!
//! It goes through one stretch between two calls of [`mark`], and then lives on in a way that
//! brings out any harm done. At these points it prints a line and waits for the tracer's answer:
//!
//! | Line | When |
//! |---|---|
//! | `ready PID TID` | That thread is about to reach the first mark |
//! | `settled` | The stretch is over, and any child has died with its lanes |
//! | `grown` | New threads have appended, and still run |
//! | `closed` | Those threads have ended, and the handles are dropped |

use std::path::Path;
use std::sync::{Barrier, Once, OnceLock, RwLock};

use nix::errno::Errno;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, getpid, gettid};
use shmq_core::{AppendError, Producer, Queue, SharedProducer};
use shmq_crash::deferring::append_in_place;
use shmq_crash::journal::{Journal, LONG, SHORT};
use shmq_crash::stretch::Stretch;

static JOURNAL: OnceLock<Journal> = OnceLock::new();
/// Write-locked only while no signal can come, so the handler never waits for it.
static SHARED: RwLock<Option<SharedProducer>> = RwLock::new(None);
/// Completed when the idle threads are to end.
static CLOSING: Once = Once::new();

/// The tracer has a breakpoint here.
#[inline(never)]
pub extern "C" fn mark() {
    std::hint::black_box(());
}

/// Whether a process exited with success or was killed by the tracer.
pub fn ended_well(status: WaitStatus) -> bool {
    matches!(status, WaitStatus::Exited(_, 0) | WaitStatus::Signaled(_, Signal::SIGKILL, _))
}

/// Ends the process, and closes nothing first.
fn exit(code: i32) -> ! {
    // SAFETY: it has no precondition.
    unsafe { libc::_exit(code) }
}

fn report(line: &str) {
    println!("{line}");
    std::io::stdin().read_line(&mut String::new()).unwrap();
}

fn await_tracer() {
    report(&format!("ready {} {}", getpid(), gettid()));
}

fn journal() -> &'static Journal {
    JOURNAL.get().unwrap()
}

fn append_own(own: &mut Producer) {
    journal().record(SHORT, |record| own.append(record));
}

fn append_shared(len: usize) {
    journal().record(len, |record| SHARED.read().unwrap().as_ref().unwrap().append(record));
}

extern "C" fn on_signal(_: libc::c_int) {
    let errno = Errno::last_raw();
    append_shared(SHORT);
    append_shared(LONG);
    journal().count_signal();
    Errno::set_raw(errno);
}

/// Has `append` append `records` records of `len` bytes between two marks.
fn trace_append(records: usize, len: usize, append: impl FnOnce(&[u8]) -> Result<(), AppendError>) {
    let journal = journal();
    let mut buffer = [0; LONG];
    await_tracer();
    let begun = journal.begin(records, len, &mut buffer);
    mark();
    journal.end(begun, append(std::hint::black_box(&buffer[..records * len])));
    mark();
}

fn trace_shared_append(len: usize) {
    let shared = SHARED.read().unwrap();
    let shared = shared.as_ref().unwrap();
    trace_append(1, len, |record| shared.append(record));
}

/// A bare pthread. One of Rust's would add thousands of instructions to a thread's exit.
struct Thread(libc::pthread_t);

impl Thread {
    fn start(work: fn()) -> Self {
        extern "C" fn run(work: *mut libc::c_void) -> *mut libc::c_void {
            // SAFETY: `start` passed a `fn()`.
            let work = unsafe { std::mem::transmute::<*mut libc::c_void, fn()>(work) };
            work();
            std::ptr::null_mut()
        }
        let mut thread = 0;
        // SAFETY: `thread` is writable, and `run` takes this argument.
        assert_eq!(unsafe { libc::pthread_create(&mut thread, std::ptr::null(), run, work as *mut _) }, 0);
        Self(thread)
    }

    /// A thread that has appended, and is idle until `CLOSING`. It then appends once more.
    fn idle() -> Self {
        static APPENDED: Barrier = Barrier::new(2);
        static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let thread = Self::start(|| {
            append_shared(SHORT);
            APPENDED.wait();
            CLOSING.wait();
            let _turn = ONE_AT_A_TIME.lock();
            append_shared(SHORT);
        });
        APPENDED.wait();
        thread
    }

    fn join(self) {
        // SAFETY: the thread has been neither joined nor detached.
        assert_eq!(unsafe { libc::pthread_join(self.0, std::ptr::null_mut()) }, 0);
    }
}

/// Forks, and waits for the child. Both sides call `after_fork` at once. The child then runs
/// `in_child`, appends through both handles and from two threads, and dies with its lanes.
fn run_child(own: &mut Producer, after_fork: fn(), in_child: impl FnOnce(&mut Producer)) {
    // SAFETY: this process has one thread.
    let side = unsafe { fork() };
    after_fork();
    match side.unwrap() {
        ForkResult::Child => {
            in_child(own);
            append_shared(SHORT);
            append_own(own);
            Thread::idle();
            exit(0);
        }
        ForkResult::Parent { child } => {
            let status = waitpid(child, None).unwrap();
            assert!(ended_well(status), "the child failed: {status:?}");
        }
    }
}

fn trace_fork(own: &mut Producer) {
    await_tracer();
    mark();
    run_child(own, || mark(), |_| ());
}

fn go_through(stretch: Stretch, own: &mut Producer) {
    match stretch {
        Stretch::Append | Stretch::FirstAppend => trace_append(1, SHORT, |record| own.append(record)),
        Stretch::Batch => trace_append(2, SHORT, |both| own.append_batch(&[&both[..SHORT], &both[SHORT..]])),
        Stretch::Reservation => trace_append(1, SHORT, |record| {
            let mut reservation = own.reserve(record.len())?;
            reservation.copy_from_slice(record);
            reservation.commit()
        }),
        Stretch::SpanningAppend => trace_append(1, LONG, |record| own.append(record)),
        Stretch::SharedAppend => trace_shared_append(SHORT),
        Stretch::DeferredAppend => {
            let shared = SHARED.read().unwrap();
            let shared = shared.as_ref().unwrap();
            trace_append(1, SHORT, |record| append_in_place(shared, record));
        }
        Stretch::SharedSpanningAppend => trace_shared_append(LONG),
        Stretch::SharedFirstAppend | Stretch::BorrowingFirstAppend => Thread::start(|| {
            trace_shared_append(SHORT);
            append_shared(SHORT);
        })
        .join(),
        Stretch::BorrowingAppend => Thread::start(|| {
            append_shared(SHORT);
            trace_shared_append(SHORT);
            append_shared(SHORT);
        })
        .join(),
        Stretch::ThreadExit => Thread::start(|| {
            append_shared(SHORT);
            await_tracer();
            mark();
        })
        .join(),
        Stretch::ForkInParent => trace_fork(own),
        Stretch::ForkInChild | Stretch::ForkInFamilyChild => {
            run_child(own, || (), |_| ());
            trace_fork(own);
        }
        Stretch::ChildFirstAppend => run_child(own, || (), |own| trace_append(1, SHORT, |record| own.append(record))),
        Stretch::ChildSharedFirstAppend => run_child(own, || (), |_| trace_shared_append(SHORT)),
        Stretch::FamilyFirstAppend => {
            run_child(own, || (), |_| ());
            run_child(own, || (), |_| trace_shared_append(SHORT));
        }
    }
}

/// The subject's whole life. SIGUSR1 runs a handler that appends through the shared handle.
pub fn live(stretch: Stretch, path: &Path, journal: Journal) -> ! {
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("the subject {panic}");
        exit(101);
    }));
    JOURNAL.get_or_init(|| journal);
    let queue = Queue::open(path).unwrap();
    let mut own = queue.producer("own").unwrap();
    *SHARED.write().unwrap() = Some(queue.shared_producer("shared").unwrap());
    let action = SigAction::new(SigHandler::Handler(on_signal), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handler only appends through a shared handle, which is what is being tested.
    unsafe { sigaction(Signal::SIGUSR1, &action) }.unwrap();

    append_shared(SHORT);
    if stretch != Stretch::FirstAppend {
        append_own(&mut own);
    }
    if stretch.is_in_family() {
        // No file can be opened from here on.
        setrlimit(Resource::RLIMIT_NOFILE, 0, 0).unwrap();
    }
    let crowd = if stretch.borrows() { queue.max_producers() / 2 } else { 0 };
    let mut threads: Vec<Thread> = (0..crowd).map(|_| Thread::idle()).collect();

    go_through(stretch, &mut own);
    append_shared(SHORT);
    append_own(&mut own);
    report("settled");

    // The first of these gets the stack, and so the thread pointer, of a thread that has ended.
    threads.extend([Thread::idle(), Thread::idle()]);
    append_shared(LONG);
    append_own(&mut own);
    report("grown");

    CLOSING.call_once(|| ());
    for thread in threads {
        thread.join();
    }
    drop(own);
    SHARED.write().unwrap().take();
    report("closed");
    exit(0);
}
