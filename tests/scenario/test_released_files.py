"""Histories and spools that pass between a release's shmqd and the new one, also in the middle of a write."""

import json
import os
import signal
import subprocess

from processes import PATIENCE, run, stop, wait_until
from stage import NEW, Build, Stage, for_each_release, kill

# With the filler in each line, these make several batches.
RECORDS = 4000

# Where the release is killed, and at which visit: with a batch pinned, in each step of adding it, and as it
# acknowledges. Only the history or the spool claims blocks and publishes.
WRITING = ["pinned:2", "claim-linked:5", "publish:1", "publish:11", "grown:11", "staged:2", "committed:2"]
WRITING_A_HISTORY = [*WRITING, "history-begun:2", "history-step:11", "history-added:2"]


class ReleasedFiles(Stage):
    def prepare(self, release: Build, queue_keys: str = "", sink_keys: str = "") -> None:
        """Makes a new queue, and a configuration that delivers it to the log."""
        self.use_queue_in(self.folder)
        self.sent: list[str] = []
        self.config = self.queue.with_name("shmqd.toml")
        sink = f'[[queue.app.sink]]\ntype = "file"\npath = "log"\nformat = "raw"\n{sink_keys}\n'
        self.config.write_text(f'state_dir = "state"\n[queue.app]\npath = "./app"\n{queue_keys}\n{sink}')
        run(release / "shmq", "create", self.queue, "--size", "4MiB")

    def send(self, build: Build) -> None:
        lines = [f"{number} {'x' * 200}" for number in range(len(self.sent), len(self.sent) + RECORDS)]
        self.sent += lines
        command = [build / "shmq", "send", self.queue]
        subprocess.run(command, input="\n".join(lines).encode(), check=True, timeout=PATIENCE)

    def serve(self, build: Build) -> subprocess.Popen[bytes]:
        return self.start_daemon(build / "shmqd", "--config", self.config)

    def serve_until_killed(self, build: Build, place: str) -> None:
        environment = os.environ | {"SHMQ_FAULT": place.replace(":", ":kill:")}
        daemon = self.start(build / "shmqd", "--config", self.config, env=environment, stderr=subprocess.DEVNULL)
        self.assertEqual(daemon.wait(PATIENCE), -signal.SIGKILL)

    def assert_delivers_each_once(self, build: Build) -> None:
        daemon = self.serve(build)
        size = sum(len(line) + 1 for line in self.sent)
        wait_until("the log is whole", lambda: self.log.exists() and self.log.stat().st_size >= size, 0.005)
        self.assertEqual(stop(daemon), 0)
        self.assert_same(self.log.read_text().splitlines(), self.sent, "the log")
        figures = self.stat()
        self.assertEqual([figures["pending"], figures["damaged"]], [0, 0])
        self.assertEqual({(sink["backlog"], sink["missed"]) for sink in figures["sinks"]}, {(0, 0)})

    def history(self, build: Build) -> list[str]:
        return run(build / "shmq", "logs", self.queue, "--format", "raw").splitlines()

    @for_each_release(since="0.2.0")
    def test_a_history_that_was_left_in_mid_write(self, release: Build) -> None:
        for place in WRITING_A_HISTORY:
            with self.subTest(place):
                self.prepare(release, queue_keys='history = "4MiB"')
                self.send(release)
                self.serve_until_killed(release, place)
                self.assert_same(self.history(NEW), self.sent, "the history and the backlog")
                self.send(NEW)
                self.assert_delivers_each_once(NEW)
                for reader in (NEW, release):
                    self.assert_same(self.history(reader), self.sent, f"the history, read by {reader}")

    @for_each_release(since="0.2.0")
    def test_a_full_history_that_was_left_while_it_discarded(self, release: Build) -> None:
        self.prepare(release, queue_keys='history = "512KiB"')
        self.send(release)
        self.serve_until_killed(release, "history-discarded:3")
        self.assert_delivers_each_once(NEW)
        kept = self.history(NEW)
        self.assertGreater(len(kept), RECORDS // 4)
        self.assert_same(kept, self.sent[-len(kept) :], "the history")

    @for_each_release(since="0.2.0")
    def test_a_spool_that_was_left_in_mid_write(self, release: Build) -> None:
        for place in WRITING:
            for is_failing in (False, True):
                with self.subTest(place, is_failing=is_failing):
                    self.prepare(release, sink_keys='spool = "8MiB"')
                    if is_failing:
                        self.log.symlink_to("/dev/full")
                    self.send(release)
                    self.serve_until_killed(release, place)
                    if is_failing:
                        self.log.unlink()
                    self.send(NEW)
                    self.assert_delivers_each_once(NEW)

    def spooled(self, build: Build) -> int:
        spool = next(sink["relay"] for sink in self.stat()["sinks"] if sink["relay"])
        return json.loads(run(build / "shmq", "stat", spool, "--json"))["pending"]

    @for_each_release(since="0.2.0")
    def test_a_spool_of_edited_records_goes_back(self, release: Build) -> None:
        self.prepare(release, sink_keys='spool = "8MiB"')
        plain = self.config.read_text().replace('"raw"', '"json"')
        keys = 'fields = { n = 1 }\ntime_field = "at"\n'
        self.config.write_text(plain.replace("[queue.app]\n", f"[queue.app]\n{keys}"))
        self.log.symlink_to("/dev/full")
        run(NEW / "shmq", "send", self.queue, "--field", "at=2021-01-02T03:04:05Z", self.config)
        sent = self.config.read_text().splitlines()
        daemon = self.serve(NEW)
        wait_until("the spool has every record", lambda: self.stat()["pending"] == 0, 0.005)
        kill(daemon)
        self.log.unlink()
        self.config.write_text(plain)
        self.assertEqual(run(release / "shmqd", "--config", self.config, "--", "true"), "")
        records = [json.loads(line) for line in self.log.read_text().splitlines()]
        self.assertEqual([record["message"] for record in records], sent)
        fields = {"n": 1, "at": "2021-01-02T03:04:05Z"}
        self.assertEqual((records[0]["fields"], records[0]["time"][:19]), (fields, "2021-01-02T03:04:05"))

    @for_each_release(since="0.2.0")
    def test_going_back_and_forward_with_a_backlog_in_the_spool(self, release: Build) -> None:
        for last in (release, NEW):
            with self.subTest(delivered_by=last):
                self.prepare(release, queue_keys='history = "8MiB"', sink_keys='spool = "8MiB"')
                self.log.symlink_to("/dev/full")
                for build, end in [(release, stop), (NEW, kill), (release, kill), (NEW, stop)]:
                    daemon = self.serve(build)
                    self.send(build)
                    wait_until("the spool has every record", lambda: self.stat()["pending"] == 0, 0.005)
                    end(daemon)
                    self.assertEqual([self.spooled(release), self.spooled(NEW)], [len(self.sent)] * 2)
                self.log.unlink()
                # The release writes a part of what both have spooled, and dies before it has acknowledged all of that.
                self.serve_until_killed(release, "staged:2")
                self.assertIn(len(self.log.read_text().splitlines()), range(1, len(self.sent)))
                self.assert_delivers_each_once(last)
                self.assert_same(self.history(last), self.sent, "the history")
