"""A shmqd with its queues in a private folder, as on one host of a fleet."""

import collections
import json
import os
import subprocess
import tempfile
import unittest
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cluster import Node
from processes import PATIENCE, run, wait_until

PROGRAMS = Path(os.environ["SHMQ_TEST_PROGRAMS"])


def queue_table(name: str, urls: list[str], index: str, order: str = "clock", has_spool: bool = False) -> str:
    queue = f'[queue.{name}]\nsize = "8MiB"\norder = "{order}"\n'
    sink = f'[[queue.{name}.sink]]\ntype = "opensearch"\nendpoint = {json.dumps(urls)}\nindex = "{index}"\n'
    return queue + sink + ('spool = "16MiB"\n' if has_spool else "")


class Host:
    def __init__(self, test: unittest.TestCase, tables: dict[str, str]) -> None:
        """`tables` has the configuration of each queue."""
        self.folder = Path(test.enterContext(tempfile.TemporaryDirectory()))
        self.queues = list(tables)
        # How often each queue has accepted each message.
        self.sent: dict[str, collections.Counter[str]] = {queue: collections.Counter() for queue in tables}
        self.totals = dict.fromkeys(tables, 0)
        (self.folder / "shmqd.toml").write_text('state_dir = "state"\n' + "".join(tables.values()))
        self.start()
        test.addCleanup(self.kill)
        wait_until("the queues exist", lambda: self.is_running() and all((self.folder / q).exists() for q in tables))

    def start(self) -> None:
        command = [PROGRAMS / "shmqd", "--config", self.folder / "shmqd.toml"]
        with open(self.folder / "shmqd.log", "ab") as out:
            self.daemon = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=out, env={"SHMQ_DIR": self.folder})

    def kill(self) -> None:
        self.daemon.kill()
        self.daemon.wait()

    def is_running(self) -> bool:
        assert self.daemon.poll() is None, self.said()
        return True

    def said(self) -> str:
        return (self.folder / "shmqd.log").read_text()

    def wait_for_message(self, text: str) -> None:
        wait_until(f"shmqd says {text!r}", lambda: self.is_running() and text in self.said())

    def send_bytes(self, queue: str, lines: bytes, *options: str, check: bool = True) -> None:
        command = [PROGRAMS / "shmq", "send", self.folder / queue, *options]
        subprocess.run(command, input=lines, check=check, timeout=PATIENCE)

    def send(self, queue: str, messages: Iterable[str]) -> None:
        messages = list(messages)
        self.send_bytes(queue, "".join(f"{message}\n" for message in messages).encode())
        self.sent[queue].update(messages)
        self.totals[queue] += len(messages)

    def send_to_all(self, count: int) -> None:
        """Half are numbered. The rest are alike in all that a document shows, as one batch shares a time."""
        for queue, total in self.totals.items():
            self.send(queue, [f"record {total + at}" for at in range(count // 2)] + ["same"] * (count // 2))

    def sink(self, queue: str) -> Any:
        """Its figures, once a daemon has published them."""
        sinks = json.loads(run(PROGRAMS / "shmq", "stat", self.folder / queue, "--json"))["sinks"]
        return sinks[0] if sinks else None

    def wait_until_delivered(self) -> None:
        def is_delivered(queue: str) -> bool:
            # Twice, as one look can miss the records that move from the queue to the spool meanwhile.
            sinks = (self.sink(queue) for _ in range(2))
            return all(sink and sink["state"] == "ok" and sink["backlog"] == 0 for sink in sinks)

        for queue in self.queues:
            wait_until(f"{queue} is delivered", lambda queue=queue: self.is_running() and is_delivered(queue))


def assert_stored_once(test: unittest.TestCase, node: Node, index: str, hosts: list[Host]) -> None:
    """A search finds each record that the hosts' queues have accepted, as often as they have."""
    wanted: collections.Counter[tuple[str, str]] = collections.Counter()
    for host in hosts:
        host.wait_until_delivered()
        for queue, sent in host.sent.items():
            wanted.update({(queue, message): count for message, count in sent.items()})
            test.assertEqual([host.sink(queue)[figure] for figure in ("rejected", "missed")], [0, 0], host.said())
    found = collections.Counter((document["shmq"]["queue"], document["message"]) for document in node.documents(index))
    test.assertEqual((wanted - found).most_common(5), [], "these are missing")
    test.assertEqual((found - wanted).most_common(5), [], "these are stored too often")
