//! What a creator may choose.

use crate::error::{Error, ErrorKind};
use crate::layout::geometry::{Geometry, Order};

/// How to create a queue.
///
/// ```
/// use shmq_core::{Options, Order};
/// let options = Options::new().size(4 << 20).order(Order::Ticket).mode(0o600);
/// assert!(options.check().is_ok());
/// assert!(options.size(100).check().is_err());
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    size: u64,
    order: Order,
    producers: Option<u32>,
    max_record: u64,
    pub(super) mode: u32,
    pub(super) group: Option<u32>,
    is_relay: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            size: 32 << 20,
            order: Order::Clock,
            producers: None,
            max_record: 1 << 20,
            mode: 0o660,
            group: None,
            is_relay: false,
        }
    }
}

impl Options {
    /// 32 MiB in clock order, for 1,024 producers and records of up to 1 MiB, with mode 0660.
    pub fn new() -> Self {
        Self::default()
    }

    /// The size of the file in bytes, tables included.
    pub fn size(self, size: u64) -> Self {
        Self { size, ..self }
    }

    /// Where stamps come from.
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// How many threads may append at once: 1 to 65,535. By default one for each 16 KiB of the
    /// size, from 16 to 1,024.
    pub fn producers(self, producers: u32) -> Self {
        Self { producers: Some(producers), ..self }
    }

    /// The largest record in bytes. A queue of less than four times this may get a lower limit.
    pub fn max_record(self, max_record: u64) -> Self {
        Self { max_record, ..self }
    }

    /// The file's permission bits. The umask does not apply.
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// The file's group, by number.
    pub fn group(self, gid: u32) -> Self {
        Self { group: Some(gid), ..self }
    }

    pub(crate) fn for_relay(self) -> Self {
        Self { is_relay: true, producers: Some(1), order: Order::Clock, ..self }
    }

    /// Tells whether these options make a queue, without creating one.
    pub fn check(&self) -> Result<(), Error> {
        self.geometry().map(drop)
    }

    pub(crate) fn geometry(&self) -> Result<Geometry, Error> {
        if self.mode > 0o777 {
            let cause = format!("mode {:o} is out of range; give permission bits such as 0660", self.mode);
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        Ok(Geometry {
            is_relay: self.is_relay,
            ..Geometry::plan(self.order, self.size, self.producers, self.max_record)?
        })
    }
}
