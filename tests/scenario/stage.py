"""The builds under test, and a private folder in which their programs run."""

import functools
import json
import os
import signal
import subprocess
import tempfile
import unittest
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from processes import PATIENCE, run, wait_until

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Build:
    """A folder that the script `build` has filled."""

    folder: Path

    def __truediv__(self, name: str) -> Path:
        return self.folder / name

    def __repr__(self) -> str:
        return self.folder.name

    def is_since(self, version: str) -> bool:
        """Whether this release is `version` or a later one."""
        own, other = ([int(part) for part in name.split(".")] for name in (self.folder.name, version))
        return own >= other

    @property
    def producers(self) -> list[Command]:
        return [[self / "c-producer"], [self / "rust-producer"]]


BUILDS = Path(os.environ["SHMQ_TEST_BUILDS"])
NEW = Build(BUILDS / "new")
# The oldest first.
RELEASES = [Build(BUILDS / release.partition("=")[0]) for release in os.environ["SHMQ_TEST_RELEASES"].split()]


def for_each_release(since: str = "0.1.0") -> Callable[[Callable[[Any, Build], None]], Callable[[Any], None]]:
    """Runs a test of a `Stage` with each release from `since` on, and a new queue each time."""

    def decorate(test: Callable[[Any, Build], None]) -> Callable[[Any], None]:
        @functools.wraps(test)
        def with_each(stage: Stage) -> None:
            releases = [release for release in RELEASES if release.is_since(since)]
            stage.assertTrue(releases, f"there is no release since {since}")
            for release in releases:
                with stage.subTest(release=release):
                    stage.use_queue_in(stage.folder)
                    test(stage, release)

        return with_each

    return decorate


def own_process(process: subprocess.Popen[bytes]) -> int:
    """The pid of the program itself, which under nsenter is a child."""
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return int(children[0]) if children else process.pid


def kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        os.kill(own_process(process), signal.SIGKILL)
    process.wait(PATIENCE)
    for pipe in (process.stdin, process.stdout):
        if pipe:
            pipe.close()


class Producer:
    """One run of producer.c or producer.rs."""

    def __init__(self, process: subprocess.Popen[bytes], tag: str) -> None:
        self.process = process
        self.tag = tag

    def tell(self, request: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{request}\n".encode())
        self.process.stdin.flush()

    def ask(self, request: str) -> int:
        assert self.process.stdout
        self.tell(request)
        answer = self.process.stdout.readline()
        assert answer, f"{self.process.args!r} has ended"
        return int(answer)

    def say(self, text: str) -> None:
        assert self.ask(f"say {text}") == 1, f"{self.process.args!r} was refused"


class Stage(unittest.TestCase):
    """A folder with one queue, and processes that end with the test."""

    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.use_queue_in(self.folder)

    def use_queue_in(self, folder: Path) -> None:
        """Goes on with a new queue and log, in a new folder below `folder`."""
        self.queue = Path(tempfile.mkdtemp(dir=folder)) / "app"
        self.log = self.queue.with_name("log")

    def start(self, *command: str | Path, **streams: Any) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(command, **{"stdin": subprocess.DEVNULL, **streams})
        self.addCleanup(kill, process)
        return process

    def start_producer(self, program: Command, tag: str) -> Producer:
        return Producer(self.start(*program, self.queue, tag, stdin=subprocess.PIPE, stdout=subprocess.PIPE), tag)

    def start_daemon(self, *command: str | Path, **streams: Any) -> subprocess.Popen[bytes]:
        """Starts shmqd, and waits until it serves."""
        messages = self.queue.with_name("messages")
        with open(messages, "wb") as out:
            daemon = self.start(*command, stderr=out, **streams)
        wait_until("shmqd serves", lambda: daemon.poll() is not None or "serving" in messages.read_text(), 0.005)
        self.assertIsNone(daemon.poll(), messages.read_text())
        return daemon

    def stat(self, build: Build = NEW) -> dict[str, Any]:
        return json.loads(run(build / "shmq", "stat", self.queue, "--json"))

    def hand_off(self, producers: Sequence[Producer], messages: Sequence[str]) -> None:
        """Has the producers append the messages in turn, each once the one before has returned."""
        for at, message in enumerate(messages):
            producers[at % len(producers)].say(message)

    def assert_refused(self, *cases: tuple[str, Command]) -> None:
        """Each command fails with its cause. They run at once, since each waits a while for the queue's lock."""
        started = [self.start(*command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) for _, command in cases]
        for (cause, command), process in zip(cases, started):
            said = process.communicate(timeout=PATIENCE)[1].decode()
            self.assertEqual(process.returncode, 1, f"{command} was not refused: {said}")
            self.assertIn(cause, said)

    def assert_same(self, found: Sequence[object], expected: Sequence[object], what: str) -> None:
        """Like assertEqual, but quick and short on long lists."""
        for at, (one, other) in enumerate(zip(found, expected)):
            if one != other:
                self.fail(f"{what}: item {at} is {one!r:.300}, not {other!r:.300}")
        self.assertEqual(len(found), len(expected), what)
