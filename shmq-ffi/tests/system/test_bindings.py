"""Python's logging handler, and the syslog preload under programs that are not ours.

run.sh starts this in a mount namespace with an empty /dev, where /dev/log is this file's own socket.
"""

import fcntl
import json
import os
import shutil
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
        variables = {**os.environ, **environment}
        done = subprocess.run(command, env=variables, check=False, capture_output=True, text=True, timeout=120)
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
        notice = "libshmq-syslog: messages go to /dev/log instead.*"
        for queue, said in [("", ""), ("absent", notice + "absent.*\n"), ("/dev/null", notice + "/dev/null.*\n")]:
            with self.subTest(queue):
                stderr = self.python(self.SYSLOG, SHMQ_QUEUE=queue, **PRELOAD).stderr
                self.assertRegex(stderr, f"^{said}{self.SYSLOG_STDERR}$")
                self.assertRegex("|".join(self.datagrams()), r"^<156>[^|]* snake: 100%m sure\|<75>[^|]* snake: second$")

    TWICE = "import syslog; syslog.syslog('one'); syslog.syslog('two')"

    def test_a_queue_that_is_closed_to_the_user_is_named_once_on_stderr_and_in_the_log(self) -> None:
        os.chmod(os.environ["SHMQ_DIR"], 0o755)
        os.chmod("/dev/log", 0o666)
        library = shutil.copy(os.path.join(os.environ["LD_LIBRARY_PATH"], "libshmq-syslog.so"), os.environ["SHMQ_DIR"])
        nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", f"LD_PRELOAD={library}"]
        self.assertRegex(self.run_program(*nobody, sys.executable, "-c", self.TWICE).stderr, "^libshmq-syslog: .*group.*\n$")
        self.assertRegex("|".join(self.datagrams()), r"^[^|]*libshmq-syslog: [^|]*group[^|]*\|[^|]*one\|[^|]*two$")

    def test_a_forgotten_variable_is_named_but_only_by_a_program_that_logs(self) -> None:
        del os.environ["SHMQ_QUEUE"]
        self.assertRegex(self.python(self.TWICE, **PRELOAD).stderr, "^libshmq-syslog: .*SHMQ_QUEUE is not set\n$")
        self.assertEqual(self.python("pass", **PRELOAD).stderr, "")

    def test_the_notice_spares_a_client_a_data_file_and_a_pipe_that_is_closed_or_full(self) -> None:
        def log(before: str = "", **streams: Any) -> None:
            source = f"import os, signal; signal.signal(signal.SIGPIPE, signal.SIG_DFL); {before}{self.TWICE}"
            environment = {**os.environ, **PRELOAD, "SHMQ_QUEUE": "absent"}
            subprocess.run([sys.executable, "-c", source], env=environment, check=True, timeout=120, **streams)
            self.assertEqual(len(self.datagrams()), 3)

        client, served = socket.socketpair()
        with client:
            with served:
                log(stdin=served, stderr=served)
            self.assertEqual(client.recv(1000), b"")
        data = os.path.join(os.environ["SHMQ_DIR"], "data")
        log(f"os.dup2(os.open({data!r}, os.O_WRONLY | os.O_CREAT), 2); ")
        self.assertEqual(os.path.getsize(data), 0)
        reader, writer = os.pipe()
        os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
        log(stderr=writer)
        os.close(reader)
        log(stderr=writer)
        os.close(writer)

    def test_a_facility_of_zero_means_what_it_does_to_libc(self) -> None:
        source = "from syslog import *; openlog('a', 0, LOG_MAIL); openlog('a', 0, 0); syslog(LOG_INFO, 'zero')"
        self.python(source)
        self.python(source, **PRELOAD)
        facility = {"<6>": "kern", "<22": "mail"}[self.datagrams()[0][:3]]
        self.assertEqual(self.summary(), [("a", "info", facility, "zero")])

    LIBSHMQ = """
from ctypes import *
shmq, q = CDLL("libshmq.so.0"), c_void_p()
assert shmq.shmq_open(None, b"web", byref(q)) == 0
"""

    def test_a_locales_decimal_point_is_kept(self) -> None:
        folder = os.environ["SHMQ_DIR"]
        self.run_program("localedef", "-i", "de_DE", "-f", "ISO-8859-1", f"{folder}/comma")
        source = """
import locale
for name in "C", "comma":
    locale.setlocale(locale.LC_ALL, name)
    shmq.shmq_logf(q, 6, b"%d %.2f %g", 1234, c_double(1.5), c_double(0.25))
    shmq.shmq_logf(q, 6, b"%'d", 1234)
"""
        self.python(self.LIBSHMQ + source, LOCPATH=folder)
        self.assertEqual([r["message"] for r in self.records()], ["1234 1.50 0.25", "1234", "1234 1,50 0,25", "1.234"])

    def test_the_preload_obeys_the_level_of_the_queue_and_of_its_ident(self) -> None:
        source = """
import subprocess, syslog
for step in "warning", "debug --tag db":
    subprocess.run(f"shmq level q {step}", shell=True, check=True, capture_output=True)
    for ident in "web", "db":
        syslog.openlog(ident)
        syslog.syslog(syslog.LOG_INFO, step)
"""
        self.python(source, **PRELOAD)
        self.assertEqual(self.summary(), [("db", "info", "user", "debug --tag db")])

    def test_libc_gets_the_arguments_and_errno_of_a_plain_call(self) -> None:
        source = "import ctypes; ctypes.set_errno(2); ctypes.CDLL(None, use_errno=True).syslog(3, b'%s %d %m', b'a', 4)"
        self.python(source, SHMQ_QUEUE="absent", **PRELOAD)
        self.assertRegex("|".join(self.datagrams()), r"\|<11>.*: a 4 No such file or directory$")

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
        self.assertRegex("|".join(self.datagrams()), r"^[^|]*libshmq-syslog: [^|]*\|[^|]*early$")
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
