//! Keeping a descriptor inside a host program that may close it and reuse its number.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use nix::fcntl::{FcntlArg, fcntl};

use super::open::{FileId, id_of};

/// A place for one descriptor of a file. It is recognised by that file and by a file position that no
/// other description has. Nothing here allocates or locks.
pub(crate) struct KeptFile {
    id: FileId,
    /// The descriptor in the high half and the position in the low, or 0.
    word: AtomicU64,
}

impl KeptFile {
    pub(crate) fn empty(id: FileId) -> Self {
        Self { id, word: AtomicU64::new(0) }
    }

    /// Keeps a duplicate of `file`, and closes the one that was kept before.
    pub(crate) fn keep(&self, mut file: &File) -> io::Result<()> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        // The address tells apart the copies of this library in one process.
        let serial = NEXT.fetch_add(1, Relaxed).wrapping_add(((&raw const NEXT).addr() >> 2) as u32);
        let position = file.seek(SeekFrom::Start(u64::from(0x4000_0000 | serial & 0x3fff_ffff)))?;
        // Not below 3: a host that has closed its standard streams expects to get those numbers.
        let descriptor = fcntl(file, FcntlArg::F_DUPFD_CLOEXEC(3))?;
        self.replace((descriptor as u64) << 32 | position);
        Ok(())
    }

    pub(crate) fn close(&self) {
        self.replace(0);
    }

    fn replace(&self, word: u64) {
        if let Some(old) = self.recognise(self.word.swap(word, AcqRel)) {
            drop(ManuallyDrop::into_inner(old));
        }
    }

    /// The file, unless the host has closed it.
    pub(crate) fn get(&self) -> Option<ManuallyDrop<File>> {
        self.recognise(self.word.load(Acquire))
    }

    fn recognise(&self, word: u64) -> Option<ManuallyDrop<File>> {
        if word == 0 {
            return None;
        }
        // SAFETY: it is only looked at, and never closed, until it is known to be ours.
        let mut file = ManuallyDrop::new(unsafe { File::from_raw_fd((word >> 32) as i32) });
        let is_ours = id_of(&file).is_ok_and(|id| id == self.id)
            && file.stream_position().is_ok_and(|position| position == u64::from(word as u32));
        is_ours.then_some(file)
    }
}

impl Drop for KeptFile {
    fn drop(&mut self) {
        self.close();
    }
}
