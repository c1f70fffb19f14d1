//! Building and preloading shim.c.

use std::process::Command;

pub struct Shim(tempfile::TempDir);

impl Shim {
    pub fn build() -> Self {
        // Not in /dev/shm, which may forbid execution.
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut cc = Command::new("cc");
        cc.args(["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o"]).arg(folder.path().join("shim.so"));
        assert!(cc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/crash/shim.c")).status().unwrap().success());
        Self(folder)
    }

    pub fn load<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", self.0.path().join("shim.so"))
    }
}
