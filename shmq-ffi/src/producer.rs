//! `shmq_producer_t`: the handle for one thread.

use std::cell::UnsafeCell;
use std::ffi::{c_char, c_int, c_void};

use libc::iovec;
use shmq_core::{Producer, Reservation, WhenFull};

use crate::arguments::{bytes, exclusive, level, shared, string, timeout};
use crate::boundary::{blocking_call, close, in_time, open, wait_free_call};
use crate::drafts::{Field, FieldRecord, Pieces};
use crate::failure::{Errno, INVALID, explained};
use crate::shared::SharedHandle;
use crate::values::{TypedField, TypedRecord};

/// It stays in its box and is only ever borrowed shared, so the reservation's borrow holds.
pub(crate) struct ProducerHandle {
    /// Borrows `producer`, so it is declared, and dropped, first.
    reservation: UnsafeCell<Option<Reservation<'static>>>,
    producer: UnsafeCell<Producer>,
}

/// # Safety
/// The contract, and the last result is no longer in use.
#[inline(always)]
unsafe fn reservation<'a>(p: *const ProducerHandle) -> Result<&'a mut Option<Reservation<'static>>, Errno> {
    // SAFETY: one thread at a time uses the handle.
    unsafe { Ok(&mut *shared(p)?.reservation.get()) }
}

/// The producer, unless a reservation has it.
///
/// # Safety
/// The contract, and the result is used within this call or kept in the reservation.
#[inline(always)]
unsafe fn unreserved<'a>(p: *const ProducerHandle) -> Result<&'a mut Producer, Errno> {
    // SAFETY: one thread at a time uses the handle, and without a reservation nothing borrows it.
    unsafe { if reservation(p)?.is_some() { Err(Errno(libc::EBUSY)) } else { Ok(&mut *shared(p)?.producer.get()) } }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_open(
    q: *mut SharedHandle,
    tag: *const c_char,
    out: *mut *mut ProducerHandle,
) -> c_int {
    // SAFETY: the contract.
    unsafe {
        open(out, || {
            let q =
                shared(q).map_err(|null| null.because("cannot open a producer: `q` is NULL; open the queue first"))?;
            let producer = q.producer.producer(string(tag)).map_err(explained)?;
            Ok(ProducerHandle { reservation: None.into(), producer: producer.into() })
        })
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_close(p: *mut ProducerHandle) {
    // SAFETY: the contract. The reservation's borrow ends before the box is taken back.
    unsafe {
        shmq_producer_abandon(p);
        close(p);
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_append(p: *mut ProducerHandle, data: *const c_void, len: usize) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe { Ok(unreserved(p)?.append(bytes(data, len)?)?) })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_append_batch(
    p: *mut ProducerHandle,
    records: *const iovec,
    count: usize,
) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe { Ok(unreserved(p)?.append_all(Pieces::new(records, count)?.iter(), WhenFull::Drop)?) })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_log(
    p: *mut ProducerHandle,
    severity: c_int,
    message: *const c_char,
    len: usize,
    fields: *const Field,
    count: usize,
) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe {
        Ok(unreserved(p)?.append_all([FieldRecord::new(severity, message, len, fields, count)?], WhenFull::Drop)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_log_values(
    p: *mut ProducerHandle,
    severity: c_int,
    message: *const c_char,
    len: usize,
    values: *const TypedField,
    count: usize,
) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe {
        Ok(unreserved(p)?.append_all([TypedRecord::new(severity, message, len, values, count)?], WhenFull::Drop)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_flush(p: *mut ProducerHandle, timeout_ms: c_int) -> c_int {
    // SAFETY: the contract.
    blocking_call(|| in_time(unsafe { unreserved(p) }?.flush(timeout(timeout_ms)?)))
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_dropped(p: *const ProducerHandle) -> i64 {
    // SAFETY: the contract.
    wait_free_call(|| Ok(unsafe { unreserved(p) }?.dropped()))
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_reserve(
    p: *mut ProducerHandle,
    len: usize,
    out: *mut *mut c_void,
) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe {
        let out = exclusive(out)?;
        *out = std::ptr::null_mut();
        let room = unreserved(p)?.reserve(len)?;
        *out = reservation(p)?.insert(room).as_mut_ptr().cast();
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_commit(p: *mut ProducerHandle, severity: c_int, len: usize) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        let reservation = unsafe { reservation(p) }?;
        let level = level(severity)?;
        let mut record = reservation.take_if(|room| len <= room.len()).ok_or(INVALID)?;
        record.truncate(len);
        record.set_level(level);
        Ok(record.commit()?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_producer_abandon(p: *mut ProducerHandle) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        unsafe { reservation(p) }?.take().ok_or(INVALID)?.abandon();
        Ok(())
    })
}
