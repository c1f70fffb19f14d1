//! Opening a buffer's files.

use shmq_core::ErrorKind;
use shmq_core::internal::Relay;
use shmq_text::value::show_size;
use tracing::{info, warn};

use super::chain::Buffer;
use super::file::RelayFile;
use super::paths::Place;
use super::rescue;
use super::sync::Syncer;
use crate::queue::Reader;

impl Buffer {
    /// Opens the files that are not open. One that is damaged is set aside, and any other stays in the chain.
    pub fn open(&mut self, syncer: &Syncer) -> Result<(), String> {
        if self.links.iter().all(|link| link.open.is_some()) {
            return Ok(());
        }
        let mut outcome = Ok(());
        for mut link in std::mem::take(&mut self.links) {
            if link.open.is_none() {
                match RelayFile::open(&link.place.path, &self.subject, &self.meter, syncer) {
                    Ok((file, consumer)) => {
                        file.report_power_cut(Some(&self.last_known).filter(|_| self.site.has_outlived_daemon));
                        if !self.site.has_outlived_daemon {
                            file.resume_gap();
                        }
                        link.open = Some((file, Reader::new(consumer)));
                        self.leave_pointers(&mut link.place);
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound => continue,
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::NotAQueue | ErrorKind::Truncated | ErrorKind::TooManyProducers
                        ) =>
                    {
                        let is_known = !self.last_known.path.as_os_str().is_empty();
                        let lost = is_known.then(|| std::mem::take(&mut self.last_known.entries));
                        self.set_aside(&link.place, lost, &error.to_string());
                        continue;
                    }
                    // One that is too large to map need not hold the sink up, if it holds nothing.
                    Err(error)
                        if error.errno() == libc::ENOMEM
                            && !self.is_mid_write
                            && Relay::is_empty_at(&link.place.path) =>
                    {
                        link.place.remove();
                        continue;
                    }
                    Err(error) => {
                        outcome = outcome.and(Err(format!("its backlog waits, and later records too: {error}")))
                    }
                }
            }
            self.links.push_back(link);
        }
        self.show();
        self.explain_misfit();
        outcome
    }

    /// Links a spool that comes after those in `self.links` into the folders where it will be looked for. The queue
    /// notes only the folder of the first spool, and after a reboot only `state_dir` is known.
    fn leave_pointers(&self, place: &mut Place) {
        let (paths, number) = (&self.site.paths, place.number);
        let earlier =
            self.links.iter().filter(|link| link.place.is_spool()).filter_map(|link| link.place.path.parent());
        let beside_earlier = earlier.map(|folder| paths.spool_place_in(folder, &self.sink, number));
        for there in beside_earlier.chain(paths.spool_place(&self.sink, number)) {
            if place.is_spool() && there.path != place.path && rescue::make_folder_for(&there.path).is_ok() {
                place.links.extend(std::os::unix::fs::symlink(&place.path, &there.path).map(|()| there.path));
            }
        }
    }

    /// Says what is to become of a spool that holds records and is not as the configuration asks.
    pub(super) fn explain_misfit(&mut self) {
        let Some(wanted) = self.site.paths.spool(&self.sink) else { return };
        let Some(mut link) = self.links.pop_back() else { return };
        if let Some(file) = link.file().filter(|_| link.place.is_spool() && !link.is_empty()) {
            let size = file.relay.queue().size();
            if link.place.path != wanted.place.path {
                info!("{}: its backlog in {} comes first", self.subject, link.place.path.display());
            } else if size != wanted.size {
                let [had, gets] = [size, wanted.size].map(show_size);
                warn!("{}: its spool has {had}, and gets {gets} once it is empty", self.subject);
            }
        }
        self.leave_pointers(&mut link.place);
        self.links.push_back(link);
    }
}
