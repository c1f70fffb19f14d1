"""A private folder, processes that end with the test, and a client for shmqd's port."""

import http.client
import os
import subprocess
import tempfile
import unittest
from collections.abc import Iterable
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
PROGRAMS = Path(os.environ["SHMQ_TEST_PROGRAMS"])
IMAGE_ARCHIVE = os.environ["SHMQ_TEST_IMAGE"]


def get(port: int, path: str) -> tuple[int, str]:
    """The status and the body, or status 0 if nothing answers."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    except ConnectionError:
        return 0, ""
    finally:
        connection.close()


def numbered(count: int, start: int = 0) -> list[str]:
    return [f"line {number}" for number in range(start, start + count)]


class Case(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="shmq-deploy-")))

    def start(self, log: str, *command: str | Path, lines: Iterable[str] = ()) -> subprocess.Popen[bytes]:
        """Starts a command that reads `lines`, and whose output goes to the file `log` in the folder."""
        with tempfile.TemporaryFile("w+") as source, (self.folder / log).open("ab") as output:
            source.writelines(f"{line}\n" for line in lines)
            source.seek(0)
            process = subprocess.Popen(command, stdin=source, stdout=output, stderr=output, cwd=self.folder)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def tmpfs(self, folder: Path, options: str) -> None:
        subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", folder], check=True)
        self.addCleanup(subprocess.run, ["umount", folder], check=True)
