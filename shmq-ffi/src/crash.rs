//! The record of a crash, which `c/crash.c` has caught. None of the functions here is exported, and none allocates.

use std::ffi::{c_char, c_int};
use std::fmt::{self, Write};

use shmq_core::internal::{SignalName, set_up_threads_with};
use shmq_core::{Draft, Level};

use crate::arguments::string;
use crate::boundary::wait_free_call;
use crate::catcher::{catch_with, with_catcher};
use crate::shared::SharedHandle;
use crate::text::start_of;

/// `struct frame` in `c/backtrace.h`.
#[repr(C)]
struct Frame {
    address: usize,
    module: *const c_char,
    symbol: *const c_char,
    offset_in_symbol: usize,
}

/// `struct crash` in `c/crash.c`.
#[repr(C)]
struct Crash {
    signal: c_int,
    has_address: c_int,
    address: usize,
    cause: *const c_char,
    frames: *const Frame,
    count: usize,
}

/// Passes formatted text on in pieces.
struct Pieces<F>(F);

impl<F: FnMut(&[u8])> Write for Pieces<F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0(text.as_bytes());
        Ok(())
    }
}

/// Passes a short text to `put` in one piece.
fn with_text(text: fmt::Arguments<'_>, put: impl FnOnce(&[u8])) {
    let mut buffer = std::io::Cursor::new([0; 24]);
    let _ = std::io::Write::write_fmt(&mut buffer, text);
    put(&buffer.get_ref()[..buffer.position() as usize]);
}

#[derive(Clone, Copy)]
struct Record<'a> {
    crash: &'a Crash,
    cause: Option<&'a [u8]>,
    frames: &'a [Frame],
}

impl Draft for Record<'_> {
    fn message(&self, put: impl FnMut(&[u8])) {
        let mut out = Pieces(put);
        let _ = write!(out, "crashed with {}", SignalName(self.crash.signal));
        if self.crash.has_address != 0 {
            let _ = write!(out, " at address {:#x}", self.crash.address);
        }
        if let Some(cause) = self.cause {
            out.0(b": ");
            out.0(cause);
        }
        for (number, frame) in self.frames.iter().enumerate() {
            // SAFETY: the strings are the loader's, and the caller guards against a fault.
            let (module, symbol) = unsafe { (string(frame.module), string(frame.symbol)) };
            let _ = write!(out, "\n#{number} ");
            if let Some(module) = module {
                out.0(module);
                out.0(b"+");
            }
            let _ = write!(out, "{:#x}", frame.address);
            if let Some(symbol) = symbol {
                out.0(b" ");
                out.0(symbol);
                let _ = write!(out, "+{:#x}", frame.offset_in_symbol);
            }
        }
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        put(b"event", b"crash");
        with_text(format_args!("{}", SignalName(self.crash.signal)), |name| put(b"signal", name));
        if self.crash.has_address != 0 {
            with_text(format_args!("{:#x}", self.crash.address), |address| put(b"address", address));
        }
    }

    fn level(&self) -> Level {
        Level::Critical
    }
}

#[unsafe(no_mangle)]
extern "C" fn shmq_set_catcher(q: *mut SharedHandle, set_up_thread: extern "C" fn()) {
    set_up_threads_with(set_up_thread);
    catch_with(q);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_append_crash(crash: &Crash) {
    // SAFETY: the caller has made `crash`.
    let (cause, frames) = unsafe { (string(crash.cause), std::slice::from_raw_parts(crash.frames, crash.count)) };
    with_catcher(|q| {
        // SAFETY: it came from `shmq_set_catcher`, and is not freed meanwhile.
        let q = unsafe { q.cast::<SharedHandle>().as_ref() };
        // Each try has half of the frames and of the cause, until only the first line is left.
        let halves = (0..8).map(|shift| Record {
            crash,
            cause: cause.map(|cause| start_of(cause, (q.producer.max_record() / 2).min(16 << 10) >> shift)),
            frames: &frames[..frames.len() >> shift],
        });
        wait_free_call(|| Ok(q.producer.append_last_words(halves)?));
    });
}
