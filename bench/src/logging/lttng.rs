//! An LTTng recording session under a session daemon of the benchmark's own.

use crate::machine::cores::Cores;
use crate::machine::namespace::Namespaces;
use crate::machine::program::{self, Program, find};
use crate::machine::scratch::Scratch;
use anyhow::{Context, Result};
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

pub struct Recording {
    _daemon: Program,
    home: Scratch,
}

impl Recording {
    /// Records the benchmark's tracepoint to tmpfs, through buffers as large as a default queue.
    pub fn start(namespaces: &Namespaces, cores: Cores) -> Result<Self> {
        // Root's daemon listens there whatever its home, and every traced program looks there.
        namespaces.require_private("/var/run")?;
        let home = Scratch::new()?;
        let mut command = at_home(&find("lttng-sessiond", "lttng-tools")?, &home);
        let mut daemon =
            Program::start(command.args(["--no-kernel", "--quiet", "--load"]).arg(home.path()), cores.consumer)?;
        daemon.wait_for("its socket", |_| Ok(control(&home, "list").is_ok()))?;
        control(&home, &format!("create bench --output {}", home.join("trace").display()))?;
        control(&home, "enable-channel --userspace --subbuf-size 4M --num-subbuf 8 records")?;
        control(&home, "enable-event --userspace --channel records shmq_bench:record")?;
        control(&home, "start")?;
        Ok(Self { _daemon: daemon, home })
    }

    /// A command whose tracepoints go into this recording.
    pub fn traced(&self, program: &Path) -> Command {
        at_home(program, &self.home)
    }

    /// Ends the session, and counts the events in its trace that carry `message`.
    pub fn finish(self, message: &str) -> Result<usize> {
        control(&self.home, "destroy")?;
        occurrences(&self.home.join("trace"), message)
    }
}

fn at_home(program: &Path, home: &Scratch) -> Command {
    let mut command = Command::new(program);
    command.env("LTTNG_HOME", home.path()).env("HOME", home.path()).env_remove("LTTNG_RUNDIR");
    command
}

fn control(home: &Scratch, words: &str) -> Result<()> {
    program::run(at_home(&find("lttng", "lttng-tools")?, home).arg("--no-sessiond").args(words.split(' ')))
}

/// Counts `text` in the streams below `folder`. A packet's padding holds stale events, so only the
/// contents count, whose bounds are in the stream's index.
fn occurrences(folder: &Path, text: &str) -> Result<usize> {
    let mut count = 0;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let index = folder.join("index").join(entry.file_name()).with_extension("idx");
        if entry.path().is_dir() {
            count += occurrences(&entry.path(), text)?;
        } else if index.exists() {
            let stream = fs::read(entry.path())?;
            for packet in contents(&fs::read(index)?).context("a trace's index is damaged")? {
                count += memchr::memmem::find_iter(stream.get(packet).context("a trace is cut short")?, text).count();
            }
        }
    }
    Ok(count)
}

/// An index is big-endian. Its header of 16 bytes ends with the length of an entry, and an entry
/// starts with a packet's offset in bytes, its size in bits, and the size of its contents in bits.
fn contents(index: &[u8]) -> Option<Vec<Range<usize>>> {
    let (header, entries) = index.split_first_chunk::<16>()?;
    let bounds = |entry: &[u8]| {
        let [offset, _, bits] = entry.as_chunks().0.first_chunk()?.map(|word| u64::from_be_bytes(word) as usize);
        Some(offset..offset + bits / 8)
    };
    entries.chunks(u32::from_be_bytes(*header.last_chunk()?).max(1) as usize).map(bounds).collect()
}
