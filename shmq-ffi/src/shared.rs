//! `shmq_t`: the handle for every thread.

use std::ffi::{c_char, c_int, c_void};

use libc::iovec;
use shmq_core::{Error, Origin, Queue, SharedProducer, WhenFull};

use crate::arguments::{self, bytes, exclusive, level, shared, string, timeout};
use crate::boundary::{blocking_call, close, in_time, open, wait_free_call};
use crate::catcher::stop_catching_with;
use crate::drafts::{Field, FieldRecord, Pieces};
use crate::failure::{Errno, explained};
use crate::queue::Settings;
use crate::text::start_of;
use crate::values::{TypedField, TypedRecord};

#[repr(C)]
pub(crate) struct SharedHandle {
    /// First, since it begins with what `shmq_enabled_quickly` in `shmq.h` reads.
    pub(crate) producer: SharedProducer,
}

pub(crate) fn program_name<'a>() -> &'a [u8] {
    unsafe extern "C" {
        static mut program_invocation_short_name: *const c_char;
    }
    // SAFETY: libc points it into argv[0] before any constructor runs.
    unsafe { string(program_invocation_short_name) }.unwrap_or_default()
}

impl SharedHandle {
    /// # Safety
    /// `tag` is null or a C string.
    unsafe fn new(queue: Result<Queue, Error>, tag: *const c_char) -> Result<Self, Errno> {
        // SAFETY: the caller's promise.
        let tag = unsafe { string(tag) }.unwrap_or_else(|| start_of(program_name(), Origin::MAX_TAG));
        Ok(Self { producer: queue.and_then(|queue| queue.shared_producer(tag)).map_err(explained)? })
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_open(
    queue: *const c_char,
    tag: *const c_char,
    out: *mut *mut SharedHandle,
) -> c_int {
    // SAFETY: the contract.
    unsafe { open(out, || SharedHandle::new(Queue::open(arguments::queue(queue)?), tag)) }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_open_or_create(
    queue: *const c_char,
    tag: *const c_char,
    settings: *const Settings,
    out: *mut *mut SharedHandle,
) -> c_int {
    // SAFETY: the contract.
    unsafe {
        open(out, || {
            let options = Settings::options_at(settings)?;
            SharedHandle::new(Queue::open_or_create(arguments::queue(queue)?, &options), tag)
        })
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_follow(q: *mut SharedHandle) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let q = unsafe { exclusive(q) }?;
        q.producer = q.producer.clone().following();
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_close(q: *mut SharedHandle) {
    if stop_catching_with(q) {
        // SAFETY: the contract.
        unsafe { close(q) }
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_close_unless_static(q: *mut SharedHandle, owner: *const c_void) {
    unsafe extern "C" fn holds(module: *mut libc::dl_phdr_info, _: usize, address: *mut c_void) -> c_int {
        // SAFETY: the loader passes a module with its table of segments.
        let (base, segments) = unsafe {
            ((*module).dlpi_addr, std::slice::from_raw_parts((*module).dlpi_phdr, (*module).dlpi_phnum.into()))
        };
        let offset = address.addr().wrapping_sub(base as usize);
        let mut loaded = segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        loaded.any(|segment| offset.wrapping_sub(segment.p_vaddr as usize) < segment.p_memsz as usize).into()
    }
    // SAFETY: the contract. `holds` only compares the address.
    unsafe {
        if !q.is_null() && libc::dl_iterate_phdr(Some(holds), owner.cast_mut()) == 0 {
            shmq_close(q);
        }
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_append(q: *mut SharedHandle, data: *const c_void, len: usize) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe { Ok(shared(q)?.producer.append(bytes(data, len)?)?) })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_append_wait(
    q: *mut SharedHandle,
    data: *const c_void,
    len: usize,
    timeout_ms: c_int,
) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let (q, data, timeout) = unsafe { (shared(q)?, bytes(data, len)?, timeout(timeout_ms)?) };
        Ok(q.producer.append_wait(data, timeout)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_appendv(q: *mut SharedHandle, pieces: *const iovec, count: usize) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        let (q, pieces) = unsafe { (shared(q)?, Pieces::new(pieces, count)?) };
        Ok(q.producer.append_all([pieces], WhenFull::Drop)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_append_batch(q: *mut SharedHandle, records: *const iovec, count: usize) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        let (q, records) = unsafe { (shared(q)?, Pieces::new(records, count)?) };
        Ok(q.producer.append_all(records.iter(), WhenFull::Drop)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_enabled(q: *const SharedHandle, severity: c_int) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| Ok(usize::from(unsafe { shared(q) }?.producer.enabled(level(severity)?))))
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_log(
    q: *mut SharedHandle,
    severity: c_int,
    message: *const c_char,
    len: usize,
) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe { Ok(shared(q)?.producer.log(level(severity)?, bytes(message.cast(), len)?, &[])?) })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_log_fields(
    q: *mut SharedHandle,
    severity: c_int,
    message: *const c_char,
    len: usize,
    fields: *const Field,
    count: usize,
) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        let (q, record) = unsafe { (shared(q)?, FieldRecord::new(severity, message, len, fields, count)?) };
        Ok(q.producer.append_all([record], WhenFull::Drop)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_log_values(
    q: *mut SharedHandle,
    severity: c_int,
    message: *const c_char,
    len: usize,
    values: *const TypedField,
    count: usize,
) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        let (q, record) = unsafe { (shared(q)?, TypedRecord::new(severity, message, len, values, count)?) };
        Ok(q.producer.append_all([record], WhenFull::Drop)?)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_flush(q: *mut SharedHandle, timeout_ms: c_int) -> c_int {
    // SAFETY: the contract.
    blocking_call(|| in_time(unsafe { shared(q) }?.producer.flush(timeout(timeout_ms)?)))
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_dropped(q: *const SharedHandle) -> i64 {
    // SAFETY: the contract.
    wait_free_call(|| Ok(unsafe { shared(q) }?.producer.dropped()))
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_max_record(q: *const SharedHandle) -> i64 {
    // SAFETY: the contract.
    wait_free_call(|| Ok(unsafe { shared(q) }?.producer.max_record() as u64))
}
