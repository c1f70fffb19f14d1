"""The process that owns a `collect` block's queue and runs its shmqd, so that neither outlives its use.

Its stdin is a socket to the block's process, which gets one line of JSON when shmqd is ready and one
when all is over. A byte from there ends the block. If the socket closes instead, that process and its
forked children have died, and the keeper goes on until the other workers have too.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import re
import select
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import _default_queue, _native

# How often it looks at shmqd and the workers, in seconds.
TICK = 0.25
# The pause before a shmqd that keeps ending is started again.
LONGEST_PAUSE = 5.0


def _toml(table: dict[str, object]) -> Iterator[str]:
    for key, value in table.items():
        if value is not None:
            # JSON's scalars are TOML's, apart from DEL and the escapes of surrogate pairs.
            yield f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", "\\u007f")


def _configuration(job: dict[str, Any]) -> bytes:
    name = os.path.basename(job["queue"])
    queue = _toml({"path": job["queue"], "worker": "thread", **job["keys"]})
    lines = ['log_level = "warning"', f"[queue.{name}]", *queue, f"[[queue.{name}.sink]]", *_toml(job["sink"])]
    try:
        return "\n".join(lines).encode()
    except UnicodeEncodeError:
        raise ValueError("shmqd takes only paths in UTF-8; give the log another one") from None


class Daemon:
    """shmqd, which can be started again."""

    def __init__(self, job: dict[str, Any]) -> None:
        self._file = os.memfd_create("shmqd.toml")
        os.write(self._file, _configuration(job))
        self._command = [job["shmqd"], "--config", f"/proc/self/fd/{self._file}"]
        self._process: subprocess.Popen[bytes] | None = None
        self._pause = 0.0
        self._started_at = 0.0

    def check(self) -> None:
        checked = subprocess.run([*self._command, "--check"], pass_fds=[self._file], capture_output=True, check=False)
        if checked.returncode != 0:
            # The place in a file that the caller has never seen is of no use.
            said = checked.stderr.decode(errors="replace").strip()
            raise ValueError(re.sub(r"^shmqd: error: (/proc/self/fd/\d+, line \d+: )?", "", said))

    def start(self) -> bool:
        """Returns when it serves the queue, or with False when it has ended."""
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            notices.bind("")
            environment = {name: value for name, value in os.environ.items() if not name.startswith("WATCHDOG_")}
            environment["NOTIFY_SOCKET"] = "@" + notices.getsockname()[1:].decode()
            self._started_at = time.monotonic()
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                env=environment,
                pass_fds=[self._file],
                preexec_fn=_native.die_with_parent,  # noqa: PLW1509 (the keeper has one thread)
            )
            while self.is_running():
                if select.select([notices], [], [], TICK)[0] and notices.recv(4096).startswith(b"READY=1"):
                    return True
        return False

    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def keep_running(self) -> None:
        since_start = time.monotonic() - self._started_at
        if not self.is_running() and since_start >= self._pause:
            self._pause = 0.0 if since_start > 2 * LONGEST_PAUSE else min(2 * self._pause + TICK, LONGEST_PAUSE)
            self.start()

    def stop(self) -> None:
        """It first delivers what has been appended."""
        if self._process is not None:
            self._process.terminate()
            self._process.wait()

    def pid(self) -> int | None:
        return None if self._process is None else self._process.pid


def _has_workers(queue: str, own_pids: set[int | None]) -> bool:
    """Whether a process appends to the queue, has it open, or was told of it and may yet open it."""
    with contextlib.suppress(OSError):
        _, _, has_producers = _native.totals(queue)
        if has_producers:
            return True
    signs = {
        "environ": os.fsencode(f"{_default_queue.VARIABLE}={queue}\0"),
        "maps": os.fsencode(f"/{os.path.basename(queue)}\n"),
    }
    others = [pid for pid in os.listdir("/proc") if pid.isdigit() and int(pid) not in own_pids]
    for file, sign in signs.items():
        for pid in others:
            with contextlib.suppress(OSError):
                if sign in Path("/proc", pid, file).read_bytes():
                    return True
    return False


def _serve(parent: socket.socket, daemon: Daemon, queue: str) -> None:
    """Returns when the block has ended, or every process of it."""
    while not select.select([parent], [], [], TICK)[0]:
        daemon.keep_running()
    with contextlib.suppress(ConnectionError):
        if parent.recv(1):
            return
    # A process shows no sign in the middle of an exec, so one look is not enough.
    empty_looks = 0
    while empty_looks < 2:
        time.sleep(TICK)
        daemon.keep_running()
        empty_looks = 0 if _has_workers(queue, {os.getpid(), daemon.pid()}) else empty_looks + 1


def _finish(daemon: Daemon, queue: _native.Queue) -> None:
    """Delivers all that was appended and removes the queue, or raises and keeps it."""
    # It fails only if 16 tags have levels of their own.
    with contextlib.suppress(ValueError):
        queue.mark_as_ended()
    path = queue.path()
    goal, _, _ = _native.totals(path)
    # The second turn is for a shmqd that was ending already, or is killed now.
    for _ in range(2):
        if not daemon.is_running() and not daemon.start():
            # That of a killed keeper may still be draining.
            time.sleep(4 * TICK)
        daemon.stop()
        _, delivered, _ = _native.totals(path)
        if delivered >= goal:
            _native.remove(path, True)
            return
    cause = f"shmqd could not deliver {goal - delivered} of the records, and says why on stderr"
    raise OSError(errno.EIO, f"{cause}; `shmq drain {path}` prints them")


def _answer(parent: socket.socket, **answer: object) -> None:
    with contextlib.suppress(ConnectionError):
        parent.sendall(json.dumps(answer).encode() + b"\n")


def _detach() -> None:
    """Stops being a child, which a parent that waits for all of its children would wait for in vain."""
    if os.fork() != 0:
        os._exit(0)
    # Where the block's process had no stdout or stderr, no other file may take their numbers.
    while (null := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(null, True)
    os.close(null)
    # A service manager signals every process at once, and the workers still have last words.
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, lambda *_: None)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


def _keep(parent: socket.socket, job: dict[str, Any]) -> None:
    daemon = Daemon(job)
    daemon.check()
    # It exists if an earlier keeper was killed. Only a queue that is created by name gets its folder made.
    is_new = not os.path.exists(job["queue"])
    queue = _native.Queue.create(os.path.basename(job["queue"]) if is_new else job["queue"], job["settings"], True)
    os.chdir("/")
    if not daemon.start() and is_new:
        _native.remove(queue.path(), True)
        raise OSError(errno.EIO, "cannot start shmqd; stderr has the cause")
    _answer(parent, pid=os.getpid())
    try:
        _serve(parent, daemon, queue.path())
        _finish(daemon, queue)
    finally:
        daemon.stop()
    _answer(parent)


def main(job: str) -> None:
    _detach()
    parent = socket.socket(fileno=0)
    parent.setblocking(True)
    try:
        _keep(parent, json.loads(job))
    except OSError as error:
        _answer(parent, errno=error.errno or errno.EIO, error=error.strerror or str(error))
    except ValueError as error:
        _answer(parent, errno=None, error=str(error))
    # The socket closes with the process, which tells the block that nothing of it is left.
    os._exit(0)
