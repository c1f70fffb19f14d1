//! Appending a message that comes in pieces, for a reader to render: one of `shmq.hpp`, or of `c/capture.h`.

use std::ffi::{c_char, c_int};

use libc::iovec;
use shmq_core::internal::{ALLOWANCE, Dialect, Filled, copy, render_within};
use shmq_core::{AppendError, Draft, FieldType, Level, Log, WhenFull};

use crate::arguments::{level, shared};
use crate::boundary::wait_free_call;
use crate::failure::keeping_errno;
use crate::shared::SharedHandle;
use crate::values::{TypedField, TypedRecord};

/// `shmq_pieces_t`: a format and its arguments as they are to be stored.
#[repr(C)]
pub(crate) struct Pieces {
    pub(crate) pieces: *const iovec,
    pub(crate) count: usize,
    /// Of all pieces together.
    pub(crate) len: usize,
    /// The text is longer than that by this much at most.
    pub(crate) growth: usize,
}

impl Pieces {
    /// Whether the text is sure to be rendered whole, and to have no more than `limit` bytes.
    #[inline(always)]
    pub(crate) fn can_wait(&self, limit: usize) -> bool {
        self.growth <= ALLOWANCE && self.len.saturating_add(self.growth) <= limit
    }

    /// # Safety
    /// There are `count` pieces, and each leads to its bytes.
    #[inline(always)]
    pub(crate) unsafe fn draft(&self, level: Level, dialect: Dialect) -> Deferred<'_> {
        // SAFETY: the caller's promise.
        Deferred { level, dialect, pieces: unsafe { std::slice::from_raw_parts(self.pieces, self.count) } }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Deferred<'a> {
    level: Level,
    dialect: Dialect,
    pieces: &'a [iovec],
}

impl Draft for Deferred<'_> {
    #[inline(always)]
    fn message(&self, mut put: impl FnMut(&[u8])) {
        for piece in self.pieces {
            // SAFETY: the caller of `Pieces::draft` vouched for each piece.
            put(unsafe { std::slice::from_raw_parts(piece.iov_base.cast(), piece.iov_len) });
        }
    }

    #[inline(always)]
    fn level(&self) -> Level {
        self.level
    }

    #[inline(always)]
    fn dialect(&self) -> Dialect {
        self.dialect
    }
}

/// The first draft, with the fields of the second after its own. If it has any, it gives a type for each.
pub(crate) struct WithFieldsOf<M, F>(pub(crate) M, pub(crate) F);

impl<M: Draft, F: Draft> Draft for WithFieldsOf<M, F> {
    fn message(&self, put: impl FnMut(&[u8])) {
        self.0.message(put);
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        self.0.fields(&mut put);
        self.1.fields(put);
    }

    fn field_types(&self, mut put: impl FnMut(FieldType)) {
        self.0.field_types(&mut put);
        self.1.field_types(put);
    }

    fn level(&self) -> Level {
        self.0.level()
    }

    fn dialect(&self) -> Dialect {
        self.0.dialect()
    }
}

/// The usual call of `shmq.hpp`. Nothing in it can panic.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_log_braces(
    q: *mut SharedHandle,
    severity: c_int,
    stored: *const c_char,
    len: usize,
    growth: usize,
) -> c_int {
    // SAFETY: the contract. `fill` keeps to its room.
    unsafe {
        // The caller has checked the level, and with it the handle.
        let level = Level::from_syslog(severity as u8 & 7).unwrap_or_default();
        if growth <= ALLOWANCE
            && (*q).producer.try_fill(
                #[inline(always)]
                |start, room| {
                    (len <= room).then(
                        #[inline(always)]
                        || {
                            copy(std::slice::from_raw_parts(stored.cast(), len), start);
                            Filled { len, longest_text: len + growth, level, dialect: Dialect::Fmt }
                        },
                    )
                },
            )
        {
            return 0;
        }
        log_one_piece(q, severity, stored, len, growth)
    }
}

/// # Safety
/// The contract.
#[cold]
#[inline(never)]
unsafe fn log_one_piece(
    q: *mut SharedHandle,
    severity: c_int,
    stored: *const c_char,
    len: usize,
    growth: usize,
) -> c_int {
    // SAFETY: the contract.
    let (handle, message) = unsafe { (&*q, std::slice::from_raw_parts(stored.cast(), len)) };
    let piece = iovec { iov_base: stored.cast_mut().cast(), iov_len: len };
    let pieces = Pieces { pieces: &piece, count: 1, len, growth };
    if pieces.can_wait(handle.producer.max_record()) {
        return wait_free_call(|| {
            Ok(handle.producer.append_stored(level(severity)?, Dialect::Fmt, message, WhenFull::Drop)?)
        });
    }
    // SAFETY: the contract.
    unsafe { shmq_log_pieces(q, severity, &pieces, std::ptr::null(), 0) }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_log_pieces(
    q: *mut SharedHandle,
    severity: c_int,
    message: *const Pieces,
    values: *const TypedField,
    count: usize,
) -> c_int {
    // SAFETY: the contract.
    let message = unsafe { &*message };
    wait_free_call(|| {
        // SAFETY: the contract.
        let (q, fields) = unsafe { (shared(q)?, TypedRecord::new(severity, c"".as_ptr(), 0, values, count)?) };
        // SAFETY: the contract.
        let draft = unsafe { message.draft(fields.level(), Dialect::Fmt) };
        if message.can_wait(q.producer.max_record()) {
            match q.producer.append_all([&WithFieldsOf(draft, fields)], WhenFull::Drop) {
                // The text may be shorter than what is stored for it, and so fit beside the fields.
                Err(AppendError::TooLarge { .. }) => {}
                outcome => return Ok(outcome?),
            }
        }
        keeping_errno(|| {
            let (mut stored, mut text) = (Vec::new(), Vec::new());
            draft.message(|piece| stored.extend_from_slice(piece));
            render_within(Dialect::Fmt, &stored, q.producer.max_record() + 1, &mut text);
            Ok(q.producer.append_all([&WithFieldsOf(Log::new(draft.level, &text), fields)], WhenFull::Drop)?)
        })
    })
}
