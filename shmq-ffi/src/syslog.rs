//! What `c/syslog.c` needs of a queue. These functions are exported by neither library.

use std::ffi::{c_char, c_int};
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use shmq_core::{AppendError, Level, Origin, Producer, Queue, SharedProducer};

use crate::arguments::{bytes, default_queue, level, string};
use crate::boundary::{quick, slow};
use crate::failure::Errno;
use crate::shared::program_name;
use crate::text::start_of;

const NO_QUEUE: Errno = Errno(libc::ENOENT);

/// Never closed, so that exit handlers can log.
static PRODUCER: OnceLock<SharedProducer> = OnceLock::new();

/// By their number, which is a priority's bits 3 and up.
const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv", "ftp", "ntp",
    "audit", "alert", "clock", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7",
];

/// 0 if the queue is open. If not, it tries to open it, once a second at most.
#[unsafe(no_mangle)]
extern "C" fn shmq_syslog_attach() -> c_int {
    /// The second of the last attempt. It also keeps out a call from within the attempt.
    static TRIED_AT: AtomicU64 = AtomicU64::new(u64::MAX);
    if PRODUCER.get().is_some() {
        return 0;
    }
    slow(|| {
        let name = default_queue().ok_or(NO_QUEUE)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        if TRIED_AT.swap(now, Relaxed) == now {
            return Err(NO_QUEUE);
        }
        let producer = Queue::open(name).and_then(|queue| queue.shared_producer(""));
        // If another thread was first, its producer serves.
        drop(PRODUCER.set(producer.map_err(|_| NO_QUEUE)?));
        Ok(())
    })
}

/// Appends a message whose `priority` holds a facility. A null `ident` means the program's name.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_syslog_append(
    ident: *const c_char,
    priority: c_int,
    text: *const c_char,
    len: usize,
) -> c_int {
    quick(|| {
        // SAFETY: the caller passes on openlog's string and its own buffer.
        let (ident, message) = unsafe { (string(ident).unwrap_or_else(program_name), bytes(text.cast(), len)?) };
        let level = level(priority & libc::LOG_PRIMASK)?;
        let facility = FACILITIES.get(priority as usize >> 3).unwrap_or(&"unknown").as_bytes();
        Ok(PRODUCER.get().ok_or(NO_QUEUE)?.with(|own| {
            own.set_tag(start_of(ident, Origin::MAX_TAG)).map_err(|_| AppendError::Inconsistent)?;
            match own.log(level, message, &[("facility", facility)]) {
                Err(AppendError::TooLarge { limit }) => log_start(own, level, message, facility, limit),
                result => result,
            }
        })?)
    })
}

/// syslog() cannot refuse a message, so this keeps what fits and says how long the whole was.
#[cold]
fn log_start(
    own: &mut Producer,
    level: Level,
    message: &[u8],
    facility: &[u8],
    limit: usize,
) -> Result<(), AppendError> {
    /// The two fields with their lengths take less than this.
    const FIELDS: usize = 80;
    let mut digits = std::io::Cursor::new([0; 20]);
    write!(digits, "{}", message.len()).map_err(|_| AppendError::Inconsistent)?;
    let whole = &digits.get_ref()[..digits.position() as usize];
    own.log(
        level,
        start_of(message, limit.saturating_sub(FIELDS)),
        &[("facility", facility), ("truncated_from", whole)],
    )
}
