//! The consumer's part in telling producers that their file has been removed. See `layout::standing`.

use std::sync::{Arc, Mutex, PoisonError};

use super::janitor::Janitor;
use crate::layout::levels::QueueLevel;
use crate::ownership::{Attachment, Drainer, Incarnation};

/// A handle on a consumer, for any thread. It may change in any release.
pub struct Removal {
    attachment: Arc<Attachment>,
    janitor: Arc<Janitor>,
    drainer: Mutex<Option<Drainer>>,
}

impl Removal {
    /// For a consumer that has just opened the file by its path.
    pub(super) fn new(attachment: &Arc<Attachment>, janitor: &Arc<Janitor>) -> Self {
        attachment.region().header().queue_level.put_in_place();
        Self { attachment: Arc::clone(attachment), janitor: Arc::clone(janitor), drainer: Mutex::default() }
    }

    /// `None` if touching the header would raise SIGBUS.
    fn marks(&self) -> Option<&QueueLevel> {
        let region = self.attachment.region();
        region.has_tables().then(|| &region.header().queue_level)
    }

    /// Whether this consumer is the file's last. A relay has no producers to tell.
    fn is_last(&self) -> bool {
        let file = &self.attachment.file;
        !file.region.geometry.is_relay && self.janitor.with_file(|open| file.is_unreachable(open)) == Some(true)
    }

    /// If the file has been removed: marks it, and has it abandoned when this process dies.
    pub(super) fn look(&self) {
        let Some(marks) = self.is_last().then(|| self.marks()).flatten() else { return };
        marks.mark_superseded();
        let mut drainer = self.drainer.lock().unwrap_or_else(PoisonError::into_inner);
        *drainer = drainer.take().or_else(|| Drainer::start(&self.attachment));
        drainer.iter().for_each(|drainer| marks.set_drainer(drainer.tid));
    }

    /// Says that the file has lost its path, and that the consumer goes on draining it, also after `abandon`.
    pub fn supersede(&self) {
        let Some(marks) = self.marks() else { return };
        marks.resume_draining();
        marks.mark_superseded();
        self.look();
    }

    /// Before the consumer's last drain: has appends refused from now on, if the file has been removed.
    pub fn abandon(&self) {
        if self.is_last() && self.marks().is_some() {
            self.attachment.region().abandon();
        }
    }
}

/// Abandons a removed file when its consumer is dropped.
pub(super) struct AbandonOnDrop {
    pub(super) removal: Arc<Removal>,
    pub(super) incarnation: Incarnation,
}

impl Drop for AbandonOnDrop {
    fn drop(&mut self) {
        if self.incarnation.is_current() {
            self.removal.abandon();
        }
    }
}
