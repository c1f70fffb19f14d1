//! Records that leave their formatting to the reader, and read as the plain ones do.

use std::ffi::CStr;
use std::mem::MaybeUninit;

use shmq_core::internal::printf::{Call, Captured, Plan};
use shmq_core::{AppendError, Level, SharedProducer};

use crate::journal::{LABEL, SHORT};

fn plan_of(format: &CStr) -> Plan {
    let mut plan = MaybeUninit::uninit();
    assert!(Plan::parse(format.to_bytes(), &mut plan));
    // SAFETY: `parse` has filled it in.
    unsafe { plan.assume_init() }
}

/// Hands `append` a record of the script as libshmq would have captured it. It does not allocate.
pub fn captured<T>(writer: u32, number: u64, record: &[u8], append: impl FnOnce(Captured<'_>) -> T) -> T {
    const FORMAT: &CStr = c"%u %.0f %.*s";
    let filler = record.splitn(3, |&byte| byte == b' ').last().unwrap();
    let values = [writer.into(), (number as f64).to_bits(), filler.len() as u64, filler.as_ptr() as u64];
    let mut words = values.map(|value| [value, 0]);
    let plan = plan_of(FORMAT);
    // SAFETY: the words are the format's arguments.
    let call = unsafe { Captured::new(Level::Info, &plan, FORMAT.as_ptr(), words.as_mut_ptr(), usize::MAX) };
    append(call.expect("the record is deferred"))
}

/// A call site of `SHMQ_LOG` for a short record of the journal: its label as characters, and the rest as a string.
pub struct CallSite(Plan);

impl Default for CallSite {
    fn default() -> Self {
        Self(plan_of(Self::FORMAT))
    }
}

impl CallSite {
    const FORMAT: &CStr = c"%c%c%c%c%c%c%c%c%s";

    /// Appends as libshmq does: the usual way if it can.
    pub fn append(&self, producer: &SharedProducer, record: &[u8]) -> Result<(), AppendError> {
        #[repr(C)]
        struct CallWithWords(Call, [[u64; 2]; LABEL + 1]);

        let mut string = [0; SHORT - LABEL + 1];
        string[..SHORT - LABEL].copy_from_slice(&record[LABEL..]);
        let mut words = std::array::from_fn(|index| [record[index].into(), 0]);
        words[LABEL][0] = string.as_ptr() as u64;
        let format = Self::FORMAT.as_ptr();
        let mut call = CallWithWords(Call { producer, level: Level::Info as _, plan: &self.0, format }, words);
        // SAFETY: the plan is of the format, and its arguments follow the call as a new plan expects them.
        unsafe {
            if Call::try_append((&raw const call).cast()) == 0 {
                return Ok(());
            }
            let captured = Captured::new(Level::Info, &self.0, format, call.1.as_mut_ptr(), usize::MAX).unwrap();
            producer.append_measured(&captured, captured.message_len())
        }
    }
}
