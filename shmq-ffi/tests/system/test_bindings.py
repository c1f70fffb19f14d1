"""Python's logging handler, and the syslog preload under programs that are not ours.

run.sh starts this in a mount namespace with an empty /dev, where /dev/log is this file's own socket.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import unittest
from typing import Any

PRELOAD = {"LD_PRELOAD": "libshmq-syslog.so"}


class Bindings(unittest.TestCase):
    def setUp(self) -> None:
        self.log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.addCleanup(self.log.close)
        self.log.bind("/dev/log")
        self.addCleanup(os.unlink, "/dev/log")
        self.log.setblocking(False)
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        os.environ.update(SHMQ_DIR=folder.name, SHMQ_QUEUE="q")
        self.run_program("shmq", "create", "q")

    def run_program(self, *command: str, **environment: str) -> subprocess.CompletedProcess[str]:
        done = subprocess.run(command, env={**os.environ, **environment}, capture_output=True, text=True, timeout=120)
        self.assertEqual(done.returncode, 0, done.stderr)
        return done

    def python(self, source: str, **environment: str) -> subprocess.CompletedProcess[str]:
        return self.run_program(sys.executable, "-Bc", source, **environment)

    def records(self, queue: str = "q") -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.run_program("shmq", "drain", queue, "--format", "json").stdout.splitlines()]

    def summary(self) -> list[tuple[str, str, str, str]]:
        return [(r["tag"], r["level"], r["fields"]["facility"], r["message"]) for r in self.records()]

    def datagrams(self) -> list[str]:
        found = []
        try:
            while True:
                found.append(self.log.recv(65536).decode())
        except BlockingIOError:
            return found

    SYSLOG = """
from syslog import *
openlog("snake", LOG_PERROR | LOG_NDELAY, LOG_LOCAL3)
setlogmask(LOG_UPTO(LOG_INFO))
syslog(LOG_DEBUG, "masked")
syslog(LOG_WARNING, "100%m sure")
syslog(LOG_CRON | LOG_ERR, "second")
closelog()
"""
    SYSLOG_STDERR = "snake: 100%m sure\nsnake: second\n"

    def test_pythons_syslog_module_logs_to_the_queue_only(self) -> None:
        self.assertEqual(self.python(self.SYSLOG, **PRELOAD).stderr, self.SYSLOG_STDERR)
        self.assertEqual(self.summary(), [("snake", "warning", "local3", "100%m sure"), ("snake", "error", "cron", "second")])
        self.assertEqual(self.datagrams(), [])

    def test_perls_syslog_module_logs_to_the_queue_only(self) -> None:
        script = 'openlog("camel", "pid", "daemon"); syslog("notice", "%d humps", 2)'
        self.run_program("perl", "-MSys::Syslog", "-e", script, **PRELOAD)
        self.assertEqual(self.summary(), [("camel", "notice", "daemon", "2 humps")])
        self.assertEqual(self.datagrams(), [])

    def test_with_no_usable_queue_libc_logs_as_it_would_have(self) -> None:
        for queue in ["", "absent", "/dev/null"]:
            with self.subTest(queue):
                self.assertEqual(self.python(self.SYSLOG, SHMQ_QUEUE=queue, **PRELOAD).stderr, self.SYSLOG_STDERR)
                self.assertRegex("|".join(self.datagrams()), r"^<156>[^|]* snake: 100%m sure\|<75>[^|]* snake: second$")

    def test_libc_gets_the_arguments_and_errno_of_a_plain_call(self) -> None:
        source = "import ctypes; ctypes.set_errno(2); ctypes.CDLL(None, use_errno=True).syslog(3, b'%s %d %m', b'a', 4)"
        self.python(source, SHMQ_QUEUE="absent", **PRELOAD)
        self.assertRegex("|".join(self.datagrams()), r"^<11>.*: a 4 No such file or directory$")

    def test_a_queue_that_comes_later_takes_over(self) -> None:
        source = """
import subprocess, syslog, time
syslog.syslog("early")
subprocess.run(["shmq", "create", "later"], check=True)
second = int(time.time())
while int(time.time()) == second:
    time.sleep(0.05)
syslog.syslog("late")
"""
        self.python(source, SHMQ_QUEUE="later", **PRELOAD)
        self.assertRegex("|".join(self.datagrams()), "^[^|]*early$")
        self.assertEqual([record["message"] for record in self.records("later")], ["late"])

    def test_a_program_that_gives_up_everything_before_its_first_message_still_logs(self) -> None:
        source = """
import os, syslog
os.chroot(os.environ["SHMQ_DIR"]); os.setgid(65534); os.setuid(65534); os.environ.clear(); os.closerange(3, 256)
syslog.syslog("jailed")
"""
        self.python(source, **PRELOAD)
        self.assertEqual([record["message"] for record in self.records()], ["jailed"])

    HANDLER = """
import logging, os
from shmq_handler import ShmqHandler
logging.basicConfig(level=logging.DEBUG, format="%(message)s", handlers=[ShmqHandler(tag="web")])
"""

    def test_the_handler_serves_forked_workers_under_their_own_pids(self) -> None:
        source = """
import multiprocessing
def work():
    for number in range(500):
        logging.info("%d %d", os.getpid(), number)
logging.info("%d 0", os.getpid())
workers = [multiprocessing.get_context("fork").Process(target=work) for _ in range(8)]
[worker.start() for worker in workers]
[worker.join() for worker in workers]
"""
        self.assertEqual(self.python(self.HANDLER + source).stderr, "")
        counts: dict[int, int] = {}
        for record in self.records():
            count = counts.get(record["pid"], 0)
            self.assertEqual((record["tag"], record["message"]), ("web", f"{record['pid']} {count}"))
            counts[record["pid"]] = count + 1
        self.assertEqual(sorted(counts.values()), [1] + 8 * [500])

    def test_the_handler_maps_levels_and_keeps_any_text(self) -> None:
        self.python(self.HANDLER + r"[logging.log(level, 'é\0\udc80') for level in (50, 40, 30, 25, 20, 10)]")
        levels = ["critical", "error", "warning", "info", "info", "debug"]
        self.assertEqual([(r["level"], r["message"]) for r in self.records()], [(level, "é\0\\udc80") for level in levels])

    def test_the_handler_says_what_went_wrong(self) -> None:
        source = """
logging.info("x" * 2_000_000)
try:
    ShmqHandler("absent")
except FileNotFoundError as error:
    print(error)
"""
        done = self.python(self.HANDLER + source)
        self.assertIn("absent", done.stdout)
        self.assertIn("larger than the queue's limit", done.stderr)


if __name__ == "__main__":
    unittest.main()
