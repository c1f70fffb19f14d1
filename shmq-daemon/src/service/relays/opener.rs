//! Opening or creating the file of one sink's relay.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use shmq_core::{ErrorKind, Queue};
use shmq_text::value::show_size;
use tracing::{error, info, warn};

use super::notices::Notices;
use crate::config::SinkConfig;
use crate::delivery::{Meter, RelayFault};
use crate::relay::{OpenRelay, RelayFile, RelayPaths, is_spool};

pub(super) struct Opener<'a> {
    pub(super) sink: &'a SinkConfig,
    pub(super) paths: &'a RelayPaths,
    /// The queue and the sink, for messages.
    pub(super) subject: String,
    pub(super) meter: Arc<Meter>,
}

impl Opener<'_> {
    /// The relay that an earlier daemon left, whatever the sink asks for now. It fails if a daemon still has it.
    pub(super) fn open_existing(&self) -> Result<Option<OpenRelay>, String> {
        let Self { subject, meter, .. } = self;
        let existing = self.paths.existing(self.sink);
        for (index, path) in existing.iter().enumerate() {
            // There are two if a daemon was killed while it replaced one. `remove` refuses one that holds records.
            let has_successor = index + 1 < existing.len();
            if has_successor && Queue::remove(path).is_ok() {
                continue;
            }
            let error = match RelayFile::open(path, subject, meter) {
                Ok(opened) => return Ok(Some(opened)),
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::Busy => return Err(format!("{subject}: {error}")),
                ErrorKind::NotAQueue | ErrorKind::Truncated | ErrorKind::TooManyProducers => {
                    set_aside(path, subject, &error.to_string(), meter);
                }
                _ => error!("{subject}: what its relay holds stays there: {error}"),
            }
        }
        Ok(None)
    }

    /// The spool that the sink asks for, or else a relay in memory. `None` if it needs neither, or none can be made.
    pub(super) fn create(&self, notices: &mut Notices) -> Option<OpenRelay> {
        if !self.sink.wants_relay() {
            return None;
        }
        self.create_spool(notices).or_else(|| self.create_in_memory())
    }

    pub(super) fn create_spool(&self, notices: &mut Notices) -> Option<OpenRelay> {
        let Self { subject, meter, .. } = self;
        let spec = self.paths.spool(self.sink)?;
        let outcome = if spec.path.exists() {
            RelayFile::open(&spec.path, subject, meter)
        } else {
            RelayFile::create(&spec, subject, meter)
        };
        match outcome {
            Ok(opened) => {
                info!("{subject} has a spool of {} at {}", show_size(opened.file.queue.size()), spec.path.display());
                Some(opened)
            }
            Err(error) => {
                let fault = format!("it has no spool, and is best-effort meanwhile: {error}");
                meter.set_relay_fault(RelayFault::StandIn, Some(&fault));
                notices.error(format!("{subject} has no spool, and is best-effort until one can be made: {error}"));
                None
            }
        }
    }

    fn create_in_memory(&self) -> Option<OpenRelay> {
        let Self { subject, meter, .. } = self;
        let mut errors = Vec::new();
        for spec in self.paths.in_memory(self.sink) {
            match RelayFile::create(&spec, subject, meter) {
                Ok(opened) => return Some(opened),
                Err(error) => errors.push(error.to_string()),
            }
        }
        warn!("{subject} has no relay, so a slow destination delays the other sinks: {}", errors.join("; "));
        None
    }
}

/// Moves a relay that cannot be read out of the way. A spool is kept, since a person may salvage more of it.
pub(super) fn set_aside(path: &Path, subject: &str, cause: &str, meter: &Meter) {
    meter.lose_relay();
    let mut kept = path.as_os_str().to_owned();
    kept.push(format!(".damaged-{}", SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()));
    if is_spool(path) && std::fs::rename(path, &kept).is_ok() {
        error!("{subject}: its spool is damaged, so it is kept as {} and a new one is made: {cause}", kept.display());
    } else {
        let _ = std::fs::remove_file(path);
        error!("{subject}: its relay {} is damaged, and a new one is made: {cause}", path.display());
    }
}
