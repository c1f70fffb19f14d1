//! Being the only consumer: the lock on byte 0, and a witness where a lock alone proves no death.

use std::fs::File;
use std::io;
use std::sync::Arc;

use super::attachment::Attachment;
use super::handlers::{Listener, listen};
use super::incarnation::Incarnation;
use super::kept_lock::{Hold, KeptBy, KeptLock};
use super::process_note::{Liveness, ProcessNote, WitnessChecker, file_hash};
use crate::file::open::QueueFile;
use crate::sys::atomic::Relaxed;
use crate::sys::lock;

const CONSUMER: u32 = 0;

/// Whether the header names a consumer that is known to live. One that is out of sight does not
/// count, or a restarted container would never get a consumer again.
fn has_live_witness(file: &QueueFile, checker: &WitnessChecker) -> bool {
    let header = file.region.header();
    header.consumer_file.load(Relaxed) == file_hash(file.id)
        && checker.liveness(header.consumer_process.load(Relaxed)) == Liveness::Alive
}

/// Whether the queue has a consumer. `descriptor` holds no lock itself.
pub(crate) fn find_consumer(file: &QueueFile, descriptor: &File, checker: &WitnessChecker) -> io::Result<bool> {
    Ok(lock::is_held(descriptor, CONSUMER..CONSUMER + 1)? || has_live_witness(file, checker))
}

/// The consumer's lock. Forked children do not get it, so it ends with this process.
pub(crate) struct ConsumerLock {
    lock: KeptLock,
    incarnation: Incarnation,
    /// The header's `consumer_term` as this consumer set it, if its lock can be lost.
    term: Option<u32>,
    attachment: Arc<Attachment>,
}

impl ConsumerLock {
    /// `None` while there is another consumer.
    pub(crate) fn try_take(attachment: &Arc<Attachment>) -> io::Result<Option<Arc<Self>>> {
        let file = &attachment.file;
        let header = attachment.region().header();
        let kept_by = attachment.kept_by();
        // A forked child learns its own note and clock here. A consumer can do without a lease.
        let _ = attachment.lease();
        let descriptor = file.reopen()?;
        let note = attachment.note();
        // This very process is the witness after it has called exec.
        let is_self = note.is_same_process(ProcessNote(header.consumer_process.load(Relaxed)));
        if !lock::try_lock(&descriptor, CONSUMER)? || !is_self && has_live_witness(file, &attachment.witness_checker())
        {
            return Ok(None);
        }
        let hold = Hold::new(descriptor, kept_by)?;
        let term = header.consumer_term.fetch_add(1, Relaxed).wrapping_add(1);
        header.consumer_pid.store(std::process::id(), Relaxed);
        header.consumer_file.store(file_hash(file.id), Relaxed);
        header.consumer_process.store(note.0, Relaxed);
        let consumer_lock = Arc::new(Self {
            lock: KeptLock::empty(file, kept_by),
            incarnation: Incarnation::current(),
            term: (kept_by == KeptBy::Descriptor).then_some(term),
            attachment: Arc::clone(attachment),
        });
        consumer_lock.lock.keep(hold);
        consumer_lock.lock.pass_to_children(false);
        listen(&consumer_lock);
        Ok(Some(consumer_lock))
    }

    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        !self.incarnation.is_current()
    }

    /// False in a forked child, and once the host has closed the lock's descriptor and another
    /// consumer, which could not see this process, has come in.
    #[inline]
    pub(crate) fn is_ours(&self) -> bool {
        let is_current = |term| self.attachment.region().header().consumer_term.load(Relaxed) == term;
        !self.is_inherited() && self.term.is_none_or(|term| is_current(term) || self.lock.is_intact())
    }
}

/// A raw `clone` runs no handler, so the mapping is withheld from children. A sandbox may ignore that,
/// so a child of `fork` is given it, and lets go of it by itself.
impl Listener for ConsumerLock {
    fn before_fork(&self) {
        if self.is_inherited() { self.lock.disown() } else { self.lock.pass_to_children(true) }
    }

    fn in_parent(&self) {
        self.lock.pass_to_children(false);
    }

    fn in_child(&self) {
        if self.is_inherited() {
            self.lock.let_go();
        }
    }
}

impl Drop for ConsumerLock {
    fn drop(&mut self) {
        if self.is_ours() {
            let header = self.attachment.region().header();
            header.consumer_pid.store(0, Relaxed);
            header.consumer_process.store(0, Relaxed);
        } else if self.is_inherited() {
            self.lock.disown();
        }
    }
}
