//! What `c/syslog.c` needs of a queue. These functions are exported by neither library.

use std::ffi::{CString, c_char, c_int};
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use shmq_core::{AppendError, Level, Log, Origin, Producer, Queue, SharedProducer, WhenFull};

use crate::arguments::{bytes, default_queue, level, string};
use crate::boundary::{blocking_call, wait_free_call};
use crate::deferred::WithFieldsOf;
use crate::failure::Errno;
use crate::printf::{Deferral, Message};
use crate::shared::program_name;
use crate::text::start_of;

const NO_QUEUE: Errno = Errno(libc::ENOENT);

/// A record's fields with their lengths take less than this.
const FIELDS_SIZE: usize = 80;

/// Why the first attempt to open the queue failed.
static OPEN_FAILURE: OnceLock<CString> = OnceLock::new();

/// Never closed, so that exit handlers can log.
static PRODUCER: OnceLock<SharedProducer> = OnceLock::new();

/// By their number, which is a priority's bits 3 and up.
const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv", "ftp", "ntp",
    "audit", "alert", "clock", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7",
];

/// 0 if the queue is open and takes records. If it is not open, it tries to open it, once a second at most.
#[unsafe(no_mangle)]
extern "C" fn shmq_syslog_attach() -> c_int {
    /// The second of the last attempt. It also keeps out a call from within the attempt.
    static TRIED_AT: AtomicU64 = AtomicU64::new(u64::MAX);
    if let Some(producer) = PRODUCER.get() {
        if !producer.is_abandoned() {
            return 0;
        }
        return blocking_call(|| Err::<(), _>(note_open_failure(AppendError::Removed)));
    }
    blocking_call(|| {
        let name = default_queue().ok_or_else(|| {
            // An empty name, or a preload for the whole system, is no mistake.
            let is_forgotten = std::env::var_os("SHMQ_QUEUE").is_none() && std::env::var_os("LD_PRELOAD").is_some();
            if is_forgotten { note_open_failure("SHMQ_QUEUE is not set") } else { NO_QUEUE }
        })?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        if TRIED_AT.swap(now, Relaxed) == now {
            return Err(NO_QUEUE);
        }
        let producer = Queue::open(name).and_then(|queue| queue.shared_producer("")).map(SharedProducer::following);
        // If another thread was first, its producer serves.
        drop(PRODUCER.set(producer.map_err(note_open_failure)?));
        Ok(())
    })
}

fn note_open_failure(cause: impl ToString) -> Errno {
    if OPEN_FAILURE.get().is_none() {
        let one_line = cause.to_string().replace(char::is_control, " ");
        drop(OPEN_FAILURE.set(CString::new(one_line).unwrap_or_default()));
    }
    NO_QUEUE
}

/// Why there is no queue, or null if none was asked for.
#[unsafe(no_mangle)]
extern "C" fn shmq_syslog_open_failure() -> *const c_char {
    OPEN_FAILURE.get().map_or(std::ptr::null(), |cause| cause.as_ptr())
}

/// # Safety
/// `ident` is openlog's string, or null for the program's name.
unsafe fn tag_of<'a>(ident: *const c_char) -> &'a [u8] {
    // SAFETY: the caller vouches for it.
    start_of(unsafe { string(ident) }.unwrap_or_else(program_name), Origin::MAX_TAG)
}

fn facility_of(priority: c_int) -> &'static [u8] {
    FACILITIES.get(priority as usize >> 3).unwrap_or(&"unknown").as_bytes()
}

fn with_tag<T>(tag: &[u8], work: impl FnOnce(&mut Producer) -> Result<T, AppendError>) -> Result<T, Errno> {
    Ok(PRODUCER.get().ok_or(NO_QUEUE)?.with(|own| {
        own.set_tag(tag).map_err(|_| AppendError::Inconsistent)?;
        work(own)
    })?)
}

/// 0 if the message is below the level.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_syslog_enabled(ident: *const c_char, priority: c_int) -> c_int {
    wait_free_call(|| {
        let producer = PRODUCER.get().ok_or(NO_QUEUE)?;
        let level = level(priority & libc::LOG_PRIMASK)?;
        // SAFETY: the caller passes on openlog's string.
        Ok(usize::from(producer.enabled_for(|| unsafe { tag_of(ident) }, level)))
    })
}

/// Like `shmq_syslog_append`, for a message that a reader is to render.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_syslog_defer(ident: *const c_char, priority: c_int, message: &Message) -> c_int {
    wait_free_call(|| {
        let level = level(priority & libc::LOG_PRIMASK)?;
        // SAFETY: the caller passes on openlog's string.
        with_tag(unsafe { tag_of(ident) }, |own| {
            // SAFETY: the caller has captured it.
            let draft = unsafe { message.draft(level, own.max_record().saturating_sub(FIELDS_SIZE)) };
            let Some(draft) = draft else { return Ok(Deferral::FormatAtOnce) };
            let facility = [("facility", facility_of(priority))];
            own.append_all([&WithFieldsOf(draft, Log::new(level, "").with_fields(&facility))], WhenFull::Drop)?;
            Ok(Deferral::Done)
        })
    })
}

/// Appends a message whose `priority` holds a facility.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_syslog_append(
    ident: *const c_char,
    priority: c_int,
    text: *const c_char,
    len: usize,
) -> c_int {
    wait_free_call(|| {
        // SAFETY: the caller passes on openlog's string and its own buffer.
        let (tag, message) = unsafe { (tag_of(ident), bytes(text.cast(), len)?) };
        let level = level(priority & libc::LOG_PRIMASK)?;
        let facility = facility_of(priority);
        with_tag(tag, |own| match own.log(level, message, &[("facility", facility)]) {
            Err(AppendError::TooLarge { limit }) => log_truncated(own, level, message, facility, limit),
            result => result,
        })
    })
}

/// syslog() cannot refuse a message, so this keeps what fits and says how long the whole was.
#[cold]
fn log_truncated(
    own: &mut Producer,
    level: Level,
    message: &[u8],
    facility: &[u8],
    limit: usize,
) -> Result<(), AppendError> {
    let mut digits = std::io::Cursor::new([0; 20]);
    write!(digits, "{}", message.len()).map_err(|_| AppendError::Inconsistent)?;
    let whole = &digits.get_ref()[..digits.position() as usize];
    own.log(
        level,
        start_of(message, limit.saturating_sub(FIELDS_SIZE)),
        &[("facility", facility), ("truncated_from", whole)],
    )
}
