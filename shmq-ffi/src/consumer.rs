//! `shmq_consumer_t`: take, iterate, acknowledge, wait.

use std::cell::UnsafeCell;
use std::ffi::{c_char, c_int};
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::NonNull;
use std::time::Duration;

use shmq_core::internal::{Readiness, was_woken};
use shmq_core::{Batch, Cause, Consumer, Entries, Entry, Error, Level, Limit, Queue, Waker};

use crate::arguments::{self, exclusive, shared, timeout};
use crate::boundary::{blocking_call, close, in_time, open, wait_free_call};
use crate::drafts::Field;
use crate::failure::{Errno, INVALID, explained};
use crate::values::TypedField;

pub(crate) const RECORD: c_int = 0;
pub(crate) const DROPPED: c_int = 1;
pub(crate) const DAMAGED: c_int = 2;

/// `shmq_entry_t`.
#[repr(C)]
pub(crate) struct EntryView {
    pub(crate) kind: c_int,
    pub(crate) level: c_int,
    pub(crate) lost: u64,
    pub(crate) time_ns: u64,
    pub(crate) message: *const c_char,
    pub(crate) message_len: usize,
    pub(crate) tag: *const c_char,
    pub(crate) tag_len: usize,
    pub(crate) fields: *const Field,
    pub(crate) field_count: usize,
    pub(crate) pid: u32,
    pub(crate) tid: u32,
    pub(crate) uid: u32,
}

impl EntryView {
    /// It points into `entry`'s batch and into `fields`.
    fn of(entry: Entry<'_>, fields: &mut Vec<Field>) -> Self {
        fields.clear();
        let (kind, level, lost, time_ns, message, origin) = match entry {
            Entry::Record(record) => {
                fields.extend(record.fields().map(|(key, value)| Field {
                    key: key.as_ptr().cast(),
                    key_len: key.len(),
                    value: value.as_ptr().cast(),
                    value_len: value.len(),
                }));
                (RECORD, record.level(), 0, record.unix_nanos(), record.message(), record.origin())
            }
            Entry::Loss(loss) => {
                let kind = if loss.cause() == Cause::Dropped { DROPPED } else { DAMAGED };
                (kind, Level::Warning, loss.count(), loss.unix_nanos(), c"".to_bytes(), loss.origin())
            }
        };
        Self {
            kind,
            level: level as c_int,
            lost,
            time_ns,
            message: message.as_ptr().cast(),
            message_len: message.len(),
            tag: origin.tag().as_ptr().cast(),
            tag_len: origin.tag().len(),
            fields: fields.as_ptr(),
            field_count: fields.len(),
            pid: origin.pid(),
            tid: origin.tid(),
            uid: origin.uid(),
        }
    }
}

/// A box whose content stays borrowed while the box is moved or borrowed itself.
struct RawBox<T>(NonNull<T>);

impl<T> RawBox<T> {
    fn new(content: T) -> Self {
        Self(Box::leak(Box::new(content)).into())
    }

    fn into_inner(self) -> T {
        // SAFETY: `new` boxed it, and `self` is not dropped.
        *unsafe { Box::from_raw(std::mem::ManuallyDrop::new(self).0.as_ptr()) }
    }
}

impl<T> Drop for RawBox<T> {
    fn drop(&mut self) {
        drop(Self(self.0).into_inner());
    }
}

pub(crate) struct ConsumerHandle {
    /// For any thread.
    waker: Waker,
    state: UnsafeCell<State>,
}

/// # Safety
/// The contract, and the result is used within this call.
unsafe fn state<'a>(c: *mut ConsumerHandle) -> Result<&'a mut State, Errno> {
    // SAFETY: one thread at a time uses the handle for anything but a wake.
    unsafe { Ok(&mut *shared(c)?.state.get()) }
}

/// `current` and `unseen` borrow `batch`, which borrows `consumer`, so they end in that order.
struct State {
    /// Once `shmq_consumer_fd` has been called.
    readiness: Option<Readiness>,
    current: Option<Entry<'static>>,
    unseen: Option<Entries<'static>>,
    batch: Option<RawBox<Batch<'static>>>,
    consumer: RawBox<Consumer>,
    view: Option<EntryView>,
    fields: Vec<Field>,
    values: Vec<TypedField>,
}

impl State {
    /// Puts the batch back, and has the descriptor, if there is one, tell whether there are entries.
    fn update_readiness(&mut self) {
        let consumer = self.consumer();
        self.readiness.iter().for_each(|readiness| readiness.update(consumer));
    }

    /// Puts the batch back, and takes another.
    fn take(&mut self, most: usize) -> Result<usize, Errno> {
        let consumer = self.consumer();
        self.readiness.iter().for_each(|readiness| readiness.update_for_take(consumer));
        let batch = consumer.take(Limit::default().and_entries(most)).map_err(|error| Errno(error.errno()))?;
        let len = batch.len();
        self.batch = Some(RawBox::new(batch));
        self.unseen = self.batch().map(Batch::iter);
        Ok(len)
    }

    fn end_batch(&mut self) -> Option<Batch<'static>> {
        self.current = None;
        self.unseen = None;
        self.batch.take().map(RawBox::into_inner)
    }

    /// Puts the batch back. The result is used within this call, or kept in `batch`.
    fn consumer(&mut self) -> &'static mut Consumer {
        self.end_batch();
        // SAFETY: only the batch borrowed it.
        unsafe { self.consumer.0.as_mut() }
    }

    fn batch(&self) -> Option<&'static Batch<'static>> {
        // SAFETY: what is made from the result is kept in `current` and `unseen` only, which `end_batch` clears.
        self.batch.as_ref().map(|batch| unsafe { batch.0.as_ref() })
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_open(queue: *const c_char, out: *mut *mut ConsumerHandle) -> c_int {
    // SAFETY: the contract.
    unsafe {
        open(out, || {
            let consumer =
                Queue::open(arguments::queue(queue)?).and_then(|queue| queue.consumer()).map_err(explained)?;
            let waker = consumer.waker();
            let state = State {
                readiness: None,
                current: None,
                unseen: None,
                batch: None,
                consumer: RawBox::new(consumer),
                view: None,
                fields: Vec::new(),
                values: Vec::new(),
            };
            Ok(ConsumerHandle { waker, state: state.into() })
        })
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_close(c: *mut ConsumerHandle) {
    // SAFETY: the contract.
    unsafe { close(c) }
}

/// # Safety
/// The contract.
unsafe fn wait_with(
    c: *mut ConsumerHandle,
    timeout_ms: c_int,
    wait: fn(&mut Consumer, Option<Duration>) -> Result<bool, Error>,
) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let c = unsafe { state(c) }?;
        let timeout = timeout(timeout_ms)?;
        let has_entries = wait(c.consumer(), timeout);
        let is_woken = was_woken(c.consumer());
        c.update_readiness();
        match has_entries.map_err(|error| Errno(error.errno()))? {
            false if is_woken => Err(Errno(libc::EINTR)),
            has_entries => in_time(has_entries),
        }
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_wait(c: *mut ConsumerHandle, timeout_ms: c_int) -> c_int {
    // SAFETY: the contract.
    unsafe { wait_with(c, timeout_ms, Consumer::wait) }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_wait_promptly(c: *mut ConsumerHandle, timeout_ms: c_int) -> c_int {
    // SAFETY: the contract.
    unsafe { wait_with(c, timeout_ms, Consumer::wait_promptly) }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_wake(c: *mut ConsumerHandle) -> c_int {
    // SAFETY: the contract.
    wait_free_call(|| unsafe { shared(c) }.map(|c| c.waker.wake()))
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_fd(c: *mut ConsumerHandle) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let c = unsafe { state(c) }?;
        if c.readiness.is_none() {
            c.readiness = Some(Readiness::new(c.consumer()).map_err(explained)?);
            c.update_readiness();
        }
        Ok(c.readiness.as_ref().ok_or(INVALID)?.as_fd().as_raw_fd() as usize)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_take(c: *mut ConsumerHandle, most: usize) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let c = unsafe { state(c) }?;
        if most == 0 { Err(INVALID) } else { c.take(most) }
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_next(c: *mut ConsumerHandle, out: *mut *const EntryView) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let (c, out) = unsafe { (state(c)?, exclusive(out)?) };
        *out = std::ptr::null();
        c.current = c.unseen.as_mut().ok_or(INVALID)?.next();
        let Some(entry) = c.current else { return Ok(0_usize) };
        *out = c.view.insert(EntryView::of(entry, &mut c.fields));
        Ok(1)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_values(c: *mut ConsumerHandle, out: *mut *const TypedField) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let (c, out) = unsafe { (state(c)?, exclusive(out)?) };
        *out = std::ptr::null();
        c.values.clear();
        if let Entry::Record(record) = c.current.ok_or(INVALID)? {
            c.values.extend(TypedField::all_of(record));
        }
        *out = c.values.as_ptr();
        Ok(c.values.len())
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_consumer_ack(c: *mut ConsumerHandle, count: usize) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let c = unsafe { state(c) }?;
        if c.batch().is_none_or(|batch| count > batch.len()) {
            return Err(INVALID);
        }
        c.end_batch().ok_or(INVALID)?.ack_prefix(count);
        c.update_readiness();
        Ok(())
    })
}
