//! Messages about relays that are logged once, however often their cause is found again.

use std::collections::BTreeSet;
use std::path::Path;

use tracing::{error, warn};

#[derive(Default)]
pub(super) struct Notices {
    logged: BTreeSet<String>,
}

impl Notices {
    pub(super) fn warn(&mut self, message: String) {
        if self.logged.insert(message.clone()) {
            warn!("{message}");
        }
    }

    pub(super) fn error(&mut self, message: String) {
        if self.logged.insert(message.clone()) {
            error!("{message}");
        }
    }

    /// Warns of a relay that holds records for a sink which has left the configuration.
    pub(super) fn warn_of_orphan(&mut self, path: &Path, pending: u64) {
        let path = path.display();
        self.warn(format!(
            "{path} is kept with a backlog of {pending}, for a sink that is no longer configured; \
             put the sink back, read it with `shmq drain`, or remove it with `shmq rm --force`"
        ));
    }
}
