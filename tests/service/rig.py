"""The package under test, its daemon, and the C producer."""

import contextlib
import json
import os
import socket
import subprocess
import tempfile
import threading
import unittest
from collections.abc import Iterator, Sequence
from pathlib import Path

from processes import PATIENCE, run, stop, wait_until

# The make target sets these: the package, its unpacked files, and producer.c built against them.
DEB = Path(os.environ["SHMQ_TEST_DEB"])
ROOT = Path(os.environ["SHMQ_TEST_ROOT"])
PRODUCER = Path(os.environ["SHMQ_TEST_PRODUCER"])

# What `producer` appends for the request "awkward".
TRACE = b"Traceback:\n  File a.py\n\n<0>1 - - forged - - - x\nPRIORITY=0\n\x1b[2J\x00\xff end"
VALUE = b'a"] [x@1 y="z\\\nMESSAGE=forged\x00\xfe'
LARGE = 900_000


def free_port(kind: socket.SocketKind = socket.SOCK_STREAM) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Producer:
    """One run of producer.c, which keeps its queue open until it is closed."""

    def __init__(self, command: Sequence[str | Path]) -> None:
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.total = 0
        self.pid = self.ask("pid")

    def ask(self, request: str) -> int:
        assert self.process.stdin and self.process.stdout
        print(request, file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def append(self, count: int) -> None:
        """Appends the next `count` of the messages 0, 1, 2 and so on."""
        self.total = self.ask(str(count))

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        """Goes on appending for as long as the block lasts."""
        done = threading.Event()

        def load() -> None:
            while not done.wait(0.01):
                self.append(50)

        thread = threading.Thread(target=load)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def close(self) -> None:
        self.process.communicate(timeout=PATIENCE)
        assert self.process.returncode == 0


class SinkTest(unittest.TestCase):
    """A private folder, in which the packaged shmqd drains one queue to one sink."""

    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.queue = self.folder / "app"

    def spawn(self, log: str, *command: str | Path) -> subprocess.Popen[bytes]:
        environment = {"PATH": os.environ["PATH"], "SHMQ_DIR": str(self.folder), "TZ": "XYZ-5:30"}
        with open(self.folder / log, "ab") as out:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, env=environment)
        self.addCleanup(stop, process)
        return process

    def start_daemon(self, sink: str) -> Producer:
        config = self.folder / "shmqd.toml"
        config.write_text(f"[queue.app]\n[[queue.app.sink]]\n{sink}\n")
        run(ROOT / "usr/bin/shmqd", "--config", config, "--check")
        self.daemon = self.spawn("shmqd.log", ROOT / "usr/bin/shmqd", "--config", config)
        wait_until("the queue exists", self.queue.exists)
        producer = Producer([PRODUCER, self.queue, "web"])
        self.addCleanup(producer.close)
        return producer

    def wait_for_daemon_to_say(self, text: str) -> None:
        wait_until(f"shmqd says {text!r}", lambda: text in (self.folder / "shmqd.log").read_text())

    def pending(self) -> int:
        return json.loads(run(ROOT / "usr/bin/shmq", "stat", self.queue, "--json"))["pending"]
