//! A dump's file: the keys that describe it, writing it whole, and removing old ones.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use shmq_core::{Cause, Entry};
use shmq_text::format::{Format, Formatter};
use shmq_text::time::Rfc3339;

use super::Failure;
use super::file::{explain, make_folders, set_group};
use crate::transform::{Editor, Transforms, time_of};
use crate::values;

/// A time in a file's name, with a `0` for each digit. Other systems and `scp` dislike colons.
const TIME_PATTERN: &[u8] = b"0000-00-00T00-00-00.000000Z";
const EXTENSIONS: [&str; 2] = [".log", ".json"];
/// A longer queue's name is cut to this, so that a dump's whole name fits the file system.
const MAX_PREFIX: usize = 200;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DumpSettings {
    path: PathBuf,
    #[serde(default = "default_last", deserialize_with = "values::duration")]
    pub last: Duration,
    #[serde(default = "default_keep", deserialize_with = "keep")]
    keep: usize,
    #[serde(default, deserialize_with = "values::format")]
    format: Format,
    #[serde(default, deserialize_with = "values::mode")]
    mode: Option<u32>,
    #[serde(default, deserialize_with = "values::group")]
    group: Option<u32>,
}

fn default_last() -> Duration {
    Duration::from_secs(10)
}

fn default_keep() -> usize {
    20
}

fn keep<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    values::number(input, 1..=1_000_000usize)
}

/// How the names of one queue's dumps begin.
fn prefix_of(queue: &Path) -> Vec<u8> {
    let name = queue.file_name().unwrap_or_default().as_bytes();
    [&name[..name.len().min(MAX_PREFIX)], b"-"].concat()
}

fn is_dump(name: &[u8], prefix: &[u8]) -> bool {
    let parts = name.strip_prefix(prefix).and_then(|rest| rest.split_at_checked(TIME_PATTERN.len()));
    parts.is_some_and(|(time, extension)| {
        let fits = |(&byte, &wanted): (&u8, &u8)| if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted };
        time.iter().zip(TIME_PATTERN).all(fits) && EXTENSIONS.iter().any(|known| known.as_bytes() == extension)
    })
}

/// A dump that is being written.
pub struct DumpFile<'a> {
    file: File,
    transforms: &'a Transforms,
    editor: Editor,
    formatter: Formatter,
    text: Vec<u8>,
    /// Entries are left out until the first that has this time or a later one.
    begins_at: u64,
    written: Written,
    progress: &'a AtomicU64,
}

/// A dump that is whole.
#[derive(Default)]
pub struct Written {
    pub path: PathBuf,
    pub records: u64,
    /// Records of its stretch that the history did not have by the time they were read.
    pub missed: u64,
}

impl DumpFile<'_> {
    pub fn begin_at(&mut self, time: u64) {
        self.begins_at = time;
    }

    pub fn add(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        self.progress.fetch_add(1, Relaxed);
        if time_of(entry) < self.begins_at {
            return Ok(());
        }
        self.begins_at = 0;
        match entry {
            Entry::Record(_) => self.written.records += 1,
            Entry::Loss(loss) if loss.cause() == Cause::Missed => self.written.missed += loss.count(),
            Entry::Loss(_) => {}
        }
        self.formatter.write(&self.editor.edit_one(self.transforms, *entry), &mut self.text);
        if self.text.len() >= 256 << 10 {
            self.file.write_all(&self.text)?;
            self.text.clear();
        }
        Ok(())
    }
}

impl DumpSettings {
    pub fn name(&self) -> String {
        format!("dump {}", self.path.display())
    }

    pub fn folder(&self) -> &Path {
        &self.path
    }

    /// Checks the path, and takes a relative one as from `folder`.
    pub fn finish(&mut self, folder: &Path) -> Result<(), String> {
        let text = self.path.to_string_lossy();
        if text.is_empty() || text == "-" || text.starts_with(['~', '$']) || text.contains(['\0', '{']) {
            return Err(format!("`path` is {text:?}; expected the full path of a folder for the dumps"));
        }
        self.path = folder.join(&self.path).components().collect();
        Ok(())
    }

    /// Writes a new dump of the queue at `queue`, named for the time `ends_at`, unless `fill` returns false.
    /// `progress` grows meanwhile.
    pub fn write(
        &self,
        queue: &Path,
        ends_at: u64,
        transforms: &Transforms,
        progress: &AtomicU64,
        fill: impl FnOnce(&mut DumpFile<'_>) -> io::Result<bool>,
    ) -> Result<Option<Written>, Failure> {
        let prefix = prefix_of(queue);
        let unfinished = self.path.join(OsString::from_vec([b".", &prefix[..], b"unfinished"].concat()));
        let write = || {
            let file = self.create(&unfinished)?;
            let formatter = Formatter::new(self.format);
            let mut dump = DumpFile {
                file,
                transforms,
                editor: Editor::default(),
                formatter,
                text: Vec::new(),
                begins_at: 0,
                written: Written::default(),
                progress,
            };
            if !fill(&mut dump)? {
                return Ok(None);
            }
            dump.file.write_all(&dump.text)?;
            // The name must not reach the disk ahead of the text.
            dump.file.sync_data()?;
            let path = self.free_path(&prefix, ends_at);
            fs::rename(&unfinished, &path)?;
            self.remove_old(&prefix, &path);
            Ok(Some(Written { path, ..dump.written }))
        };
        let outcome = write();
        let _ = fs::remove_file(&unfinished);
        outcome.map_err(explain)
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        make_folders(&self.path, self.mode, self.group)?;
        // A daemon that was killed may have left one.
        let _ = fs::remove_file(path);
        let file = File::options().write(true).create_new(true).mode(self.mode.unwrap_or(0o640)).open(path)?;
        set_group(&file, self.group)?;
        if let Some(mode) = self.mode {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(file)
    }

    /// The name for `time`, or for the first microsecond after it that has no dump.
    fn free_path(&self, prefix: &[u8], mut time: u64) -> PathBuf {
        loop {
            let mut name = prefix.to_vec();
            Rfc3339::default().write(time, &mut name);
            for colon in name[prefix.len()..].iter_mut().filter(|byte| **byte == b':') {
                *colon = b'-';
            }
            name.extend(EXTENSIONS[usize::from(self.format == Format::Json)].bytes());
            let path = self.path.join(OsString::from_vec(name));
            if path.symlink_metadata().is_err() {
                return path;
            }
            time = time.wrapping_add(1000);
        }
    }

    /// Removes the oldest dumps beyond `keep`, but never the `newest`, whatever the clock has done.
    fn remove_old(&self, prefix: &[u8], newest: &Path) {
        let files = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let dumps = files.filter(|file| is_dump(file.file_name().as_bytes(), prefix)).map(|file| file.path());
        let mut older: Vec<_> = dumps.filter(|path| path != newest).collect();
        older.sort();
        for path in &older[..older.len().saturating_sub(self.keep - 1)] {
            if let Err(error) = fs::remove_file(path) {
                tracing::warn!("cannot remove the old dump {}: {error}", path.display());
            }
        }
    }
}
