//! A trial's files in shared memory.

use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

const SHM: &str = "/dev/shm";

/// A folder on tmpfs. Dropping it also removes the POSIX shared-memory objects and semaphores that
/// carry its name, since killed peers cannot.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("shmq-bench-").rand_bytes(10).tempdir_in(SHM);
        folder.map(Self).with_context(|| format!("cannot make a folder in {SHM}"))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    pub fn name(&self) -> String {
        self.path().file_name().unwrap_or_default().to_string_lossy().into_owned()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let name = self.name();
        for entry in fs::read_dir(SHM).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().contains(&name) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

/// Has the next `bytes` that are written in `folder` go into pages that the machine has at hand. A virtual machine's
/// host may have taken back memory that has lain free, and writing there is several times slower.
pub fn ready_page_cache(folder: &std::path::Path, bytes: usize) -> Result<()> {
    let mut file = tempfile::tempfile_in(folder)?;
    let block = vec![0; 1 << 20];
    (0..bytes.div_ceil(block.len())).try_for_each(|_| std::io::Write::write_all(&mut file, &block))?;
    Ok(())
}
