"""`cargo install --git`, as somebody without a checkout would run it."""

import contextlib
import os
import shutil
import tempfile
import unittest
from pathlib import Path

import rig

CHECKOUT = Path(__file__).resolve().parents[2]


class CargoInstall(unittest.TestCase):
    def forget(self, name: str) -> None:
        """Removes cargo's copies of the clone."""
        for copy in Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")).glob(f"git/*/{name}-*"):
            shutil.rmtree(copy)

    def test_the_last_commit_installs_two_programs_that_work(self) -> None:
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        clone = folder / f"shmq-install-{os.getpid()}"
        self.addCleanup(self.forget, clone.name)
        rig.run("git", "clone", "--quiet", CHECKOUT, clone)
        self.enterContext(contextlib.chdir(folder))
        # Sharing the build's folder saves compiling every dependency again, and --debug saves minutes of
        # optimising. Installing moves the programs out of that folder, so a build puts the checkout's own back.
        options = ["--locked", "--target-dir", os.environ["SHMQ_TEST_TARGET"]]
        self.addCleanup(rig.run, "cargo", "build", "--manifest-path", CHECKOUT / "Cargo.toml", *options)
        packages = ["shmq-cli", "shmq-daemon"]
        rig.run("cargo", "install", "--debug", "--git", clone.as_uri(), "--root", folder, *options, *packages)
        shutil.rmtree(clone)
        self.forget(clone.name)

        send = "echo hello | bin/shmq send ./q"
        rig.run("bin/shmqd", "--queue", "./q", "--output", "log", "--format", "raw", "--", "sh", "-c", send)
        self.assertEqual((folder / "log").read_text(), "hello\n")
