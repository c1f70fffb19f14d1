"""A private folder, and processes that end with the test."""

import json
import os
import signal
import subprocess
import tempfile
import unittest
from pathlib import Path

PROGRAMS = Path(os.environ["SHMQ_TEST_PROGRAMS"])
SHMQ = PROGRAMS / "shmq"
SHMQD = PROGRAMS / "shmqd"


def heed_all_signals() -> None:
    """`nohup` and a shell's `&` start the tests with signals ignored, which a child would inherit."""
    for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
        signal.signal(number, signal.SIG_DFL)


def end_group(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Case(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="shmq-programs-")))

    def start(self, *command: str | Path, **options: object) -> subprocess.Popen[bytes]:
        """Starts a command in the folder, in a process group of its own."""
        usual = {"stdin": subprocess.DEVNULL, "preexec_fn": heed_all_signals, "process_group": 0}
        environment = {"PATH": os.environ["PATH"], "SHMQ_DIR": str(self.folder), "LC_ALL": "C.UTF-8"}
        process = subprocess.Popen(command, cwd=self.folder, env=environment, **(usual | options))
        self.addCleanup(end_group, process)
        return process

    def read(self, name: str) -> str:
        """A file's text. Empty if there is no such file."""
        path = self.folder / name
        return path.read_text() if path.exists() else ""

    def records(self, name: str) -> list[dict]:
        """The complete lines of a JSON log."""
        return [json.loads(line) for line in self.read(name).split("\n")[:-1]]
