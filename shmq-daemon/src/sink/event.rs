//! An entry as the collectors' protocols see it. None has a notion of loss, so a loss is a warning.

use std::borrow::Cow;

use shmq_core::internal::EntryId;
use shmq_core::{Entry, Level, Loss, Origin, Record};
use shmq_text::format::describe_loss;

/// Stands where a message or a value was cut.
pub const CUT: &[u8] = b"[cut]";

/// Syslog's facilities with their numbers, but for the kernel's own. The names are libshmq-syslog.so's.
#[rustfmt::skip]
pub const FACILITIES: &[(&str, u8)] = &[
    ("user", 1), ("mail", 2), ("daemon", 3), ("auth", 4), ("syslog", 5), ("lpr", 6), ("news", 7), ("uucp", 8),
    ("cron", 9), ("authpriv", 10), ("ftp", 11), ("ntp", 12), ("audit", 13), ("alert", 14), ("clock", 15),
    ("local0", 16), ("local1", 17), ("local2", 18), ("local3", 19), ("local4", 20), ("local5", 21), ("local6", 22),
    ("local7", 23),
];

pub fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

pub struct Event<'a> {
    pub unix_nanos: u64,
    pub level: Level,
    pub origin: &'a Origin,
    pub message: Cow<'a, [u8]>,
    pub record: Option<Record<'a>>,
    pub loss: Option<Loss<'a>>,
    /// Only for a sink that needs ids.
    pub id: Option<EntryId>,
}

impl<'a> Event<'a> {
    pub fn of(entry: Entry<'a>) -> Self {
        match entry {
            Entry::Record(record) => Self {
                unix_nanos: record.unix_nanos(),
                level: record.level(),
                origin: record.origin(),
                message: record.message().into(),
                record: Some(record),
                loss: None,
                id: None,
            },
            Entry::Loss(loss) => Self {
                unix_nanos: loss.unix_nanos(),
                level: Level::Warning,
                origin: loss.origin(),
                message: describe_loss(&loss).into_bytes().into(),
                record: None,
                loss: Some(loss),
                id: None,
            },
        }
    }

    pub fn fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.record.into_iter().flat_map(|record| record.fields())
    }

    /// The facility that the `facility` field names. libshmq-syslog.so adds that field.
    pub fn facility(&self) -> Option<u8> {
        let (_, wanted) = self.fields().find(|(key, _)| key == b"facility")?;
        FACILITIES.iter().find(|(name, _)| name.as_bytes() == wanted).map(|&(_, number)| number)
    }
}
