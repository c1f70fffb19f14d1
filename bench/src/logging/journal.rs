//! A private file in journald's format. No journald runs: `systemd-journal-remote` converts a file.

use crate::machine::program::{find, run};
use crate::machine::scratch::Scratch;
use anyhow::Result;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::process::Command;
use std::time::UNIX_EPOCH;

const BOOT_ID: &str = "0123456789abcdef0123456789abcdef";

/// On tmpfs, as a history is.
pub struct Journal(Scratch);

impl Journal {
    /// Each entry has only what a record has too, and none is compressed. Both spare journalctl work.
    pub fn write<'a>(lines: impl Iterator<Item = &'a str>) -> Result<Self> {
        let mut converter = Command::new(find("systemd-journal-remote", "systemd-journal-remote")?);
        let scratch = Scratch::new()?;
        let export_path = scratch.join("export");
        let mut export = BufWriter::new(File::create_new(&export_path)?);
        let start = UNIX_EPOCH.elapsed()?.as_micros();
        for (number, line) in (1..).zip(lines) {
            writeln!(export, "__REALTIME_TIMESTAMP={}\n__MONOTONIC_TIMESTAMP={number}", start + number)?;
            writeln!(export, "_BOOT_ID={BOOT_ID}\nPRIORITY=6\nSYSLOG_IDENTIFIER=bench\n_PID=4000\nMESSAGE={line}\n")?;
        }
        export.flush()?;
        converter.args(["--compress=no", "--seal=no", "--output"]).arg(scratch.join("lines.journal"));
        run(converter.arg(&export_path))?;
        fs::remove_file(export_path)?;
        Ok(Self(scratch))
    }

    /// journalctl, to print the messages alone. It reads the folder, since the file may have been rotated.
    pub fn reader(&self) -> Result<Command> {
        let mut command = Command::new(find("journalctl", "systemd")?);
        command.arg("--directory").arg(self.0.path()).args(["--output=cat", "--all", "--quiet", "--no-pager"]);
        Ok(command)
    }
}
