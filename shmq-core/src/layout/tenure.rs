//! What a lane says of its latest owner's life: whether it still appends, has left in order, or how it ended.
//!
//! ```text
//!   Appending, Relaying --closes--> Left          (Unwound, if a panic closed it)
//!        |         \-----exits----> Exiting
//!        |                             |
//!        +----- somebody finds it dead +--> Ended: Unreported -> Shown -> Done
//! ```
//!
//! The owner writes the upper rows, and whoever reports ends the last. A lane that still says `Appending` when
//! nobody holds it had an owner that died, or called `_exit` or exec.

use std::fmt;

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It exited with this status.
    Status(u8),
    /// This signal killed it.
    Signal(u8),
    /// It did not run its exit handlers, and nothing else is known.
    Unknown,
}

impl Exit {
    /// Reads a status as `waitpid` gives it for a process that has ended.
    pub fn of_wait_status(status: i32) -> Self {
        if libc::WIFSIGNALED(status) {
            Self::Signal(libc::WTERMSIG(status) as u8)
        } else {
            Self::Status(libc::WEXITSTATUS(status) as u8)
        }
    }

    /// Whether there is nothing to report.
    pub fn is_clean(self) -> bool {
        self == Self::Status(0)
    }
}

/// Shows a signal as `SIGKILL`, or as `SIG40` if it has no name. It does not allocate.
#[derive(Clone, Copy)]
pub struct SignalName(pub i32);

impl fmt::Display for SignalName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match nix::sys::signal::Signal::try_from(self.0) {
            Ok(signal) => f.write_str(signal.as_str()),
            Err(_) => write!(f, "SIG{}", self.0),
        }
    }
}

/// How far the report of an end has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reporting {
    /// Its record is still to be appended.
    Unreported,
    /// Newcomers prefer other lanes, so that `shmq stat` can show it.
    Shown,
    /// The lane is like any other.
    Done,
}

/// The state of a lane's latest owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenure {
    /// There has been none, or it is of a release that leaves no marks.
    Unmarked,
    /// It has taken the lane.
    Appending,
    /// The same, for records that carry the pid of a command that it runs.
    Relaying,
    /// It has given the lane back.
    Left,
    /// A panic has made it give the lane back, and may yet end the process.
    Unwound,
    /// It has called `exit` with this status.
    Exiting(u8),
    /// It has been found dead.
    Ended(Exit, Reporting),
}

impl Tenure {
    /// Whether the owner would have changed this, had it left or exited in order.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Appending | Self::Relaying)
    }

    /// Whether a lane without an owner holds the only trace of an end that is worth a report.
    pub(crate) fn awaits_report(self) -> bool {
        self.is_active() || matches!(self, Self::Unwound | Self::Exiting(1..) | Self::Ended(_, Reporting::Unreported))
    }

    /// Bits 0 to 7: a status or a signal. 8 to 11: the kind. 12 and 13: the reporting.
    fn encode(self) -> u16 {
        let (kind, number, reporting) = match self {
            Self::Unmarked => (0, 0, 0),
            Self::Appending => (1, 0, 0),
            Self::Relaying => (2, 0, 0),
            Self::Left => (3, 0, 0),
            Self::Unwound => (4, 0, 0),
            Self::Exiting(status) => (5, status, 0),
            Self::Ended(Exit::Status(status), reporting) => (6, status, reporting as u16),
            Self::Ended(Exit::Signal(signal), reporting) => (7, signal, reporting as u16),
            Self::Ended(Exit::Unknown, reporting) => (8, 0, reporting as u16),
        };
        reporting << 12 | kind << 8 | u16::from(number)
    }

    fn decode(bits: u16) -> Self {
        let number = bits as u8;
        let reporting = match bits >> 12 {
            0 => Reporting::Unreported,
            1 => Reporting::Shown,
            _ => Reporting::Done,
        };
        match bits >> 8 & 0xf {
            1 => Self::Appending,
            2 => Self::Relaying,
            3 => Self::Left,
            4 => Self::Unwound,
            5 => Self::Exiting(number),
            6 => Self::Ended(Exit::Status(number), reporting),
            7 => Self::Ended(Exit::Signal(number), reporting),
            8 => Self::Ended(Exit::Unknown, reporting),
            _ => Self::Unmarked,
        }
    }
}

/// Bits 0 to 31: the version of a lane's tenant, odd while that is rewritten. 32 to 47: the low bits of the even
/// version that the tenure is for. 48 to 63: the tenure. A producer of release 0.2.0 or before only adds to the
/// word, and so makes its predecessor's tenure void.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TenantWord(pub(crate) u64);

impl TenantWord {
    pub(crate) fn version(self) -> u32 {
        self.0 as u32
    }

    pub(crate) fn tenure(self) -> Tenure {
        let is_current = (self.0 >> 32) as u16 == self.0 as u16 & !1;
        if is_current { Tenure::decode((self.0 >> 48) as u16) } else { Tenure::Unmarked }
    }

    pub(crate) fn new(version: u32, tenure: Tenure) -> Self {
        Self(u64::from(tenure.encode()) << 48 | u64::from(version as u16 & !1) << 32 | u64::from(version))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenure_lasts_until_a_released_producer_takes_the_lane() {
        let ended = [Exit::Status(255), Exit::Signal(9), Exit::Unknown].into_iter().flat_map(|exit| {
            [Reporting::Unreported, Reporting::Shown, Reporting::Done].map(|reporting| Tenure::Ended(exit, reporting))
        });
        let others = [Tenure::Appending, Tenure::Relaying, Tenure::Left, Tenure::Unwound, Tenure::Exiting(3)];
        for tenure in ended.chain(others) {
            for version in [2, 0xfffe, 0x1_0000, u32::MAX - 1] {
                let word = TenantWord::new(version, tenure);
                assert_eq!((word.version(), word.tenure()), (version, tenure));
                assert_eq!(TenantWord(word.0 | 1).tenure(), tenure);
                assert_eq!(TenantWord(word.0 + 2).tenure(), Tenure::Unmarked);
            }
        }
    }
}
