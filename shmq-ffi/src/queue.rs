//! Creating and removing a queue.

use std::ffi::{c_char, c_int};

use shmq_core::{Options, Order, Queue};

use crate::arguments;
use crate::boundary::blocking_call;
use crate::failure::{Errno, INVALID, explained};

pub(crate) const TICKET_ORDER: u32 = 1;
pub(crate) const SET_GROUP: u32 = 2;
pub(crate) const QUICK_ORDER: u32 = 4;

/// `shmq_options_t`.
#[repr(C)]
pub(crate) struct Settings {
    pub(crate) size: u64,
    pub(crate) max_record: u64,
    pub(crate) producers: u32,
    pub(crate) mode: u32,
    pub(crate) group: u32,
    pub(crate) flags: u32,
    pub(crate) reserved: [u64; 4],
}

impl Settings {
    /// Null means the defaults.
    ///
    /// # Safety
    /// The contract.
    pub(crate) unsafe fn options_at(settings: *const Self) -> Result<Options, Errno> {
        // SAFETY: the caller's promise.
        unsafe { settings.as_ref() }.map_or(Ok(Options::new()), Self::options)
    }

    fn options(&self) -> Result<Options, Errno> {
        if self.flags & !(TICKET_ORDER | SET_GROUP | QUICK_ORDER) != 0 || self.reserved != [0; 4] {
            return Err(INVALID.because("the options have an unknown flag or reserved word set; start from all zeros"));
        }
        let mut options = Options::new();
        if self.size != 0 {
            options = options.size(self.size);
        }
        if self.max_record != 0 {
            options = options.max_record(self.max_record);
        }
        if self.producers != 0 {
            options = options.producers(self.producers);
        }
        if self.mode != 0 {
            options = options.mode(self.mode);
        }
        if self.flags & SET_GROUP != 0 {
            options = options.group(self.group);
        }
        Ok(options.order(match self.flags & (TICKET_ORDER | QUICK_ORDER) {
            0 => Order::Clock,
            TICKET_ORDER => Order::Ticket,
            QUICK_ORDER => Order::Quick,
            _ => return Err(INVALID.because("cannot create: the options ask for two orders; choose one")),
        }))
    }
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_create(queue: *const c_char, settings: *const Settings) -> c_int {
    blocking_call(|| {
        // SAFETY: the contract.
        let (queue, options) = unsafe { (arguments::queue(queue)?, Settings::options_at(settings)?) };
        Queue::create(queue, &options).map(drop).map_err(explained)
    })
}

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn shmq_remove(queue: *const c_char) -> c_int {
    // SAFETY: the contract.
    blocking_call(|| Queue::remove(unsafe { arguments::queue(queue) }?).map_err(explained))
}
