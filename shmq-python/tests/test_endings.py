"""Where a record comes from, and how a process ends."""

import logging
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import rig
import shmq

APP = """
import logging, os

def app(environ, start_response):
    logging.info("last words")
    start_response("200 OK", [])
    return [b"ok"]
"""
CONFIG = """
logconfig_dict = {
    "version": 1,
    "handlers": {"shmq": {"class": "shmq.Handler", "tag": "web"}},
    "root": {"level": "INFO", "handlers": ["shmq"]},
    "loggers": {},
}
"""
SERVE = """
from gunicorn.app.wsgiapp import run
import shmq
with shmq.collect("app.log", format="json", report_exits=True):
    run()
"""
SHMQD = [rig.BIN / "shmqd", "--output", "app.log", "--format", "json", "--report-exits", "--"]


def reports():
    return [line for line in rig.lines() if line.get("fields", {}).get("event") == "exit"]


def has_answered():
    with socket.socket(socket.AF_UNIX) as client:
        return client.connect_ex("http") == 0 and client.send(b"GET / HTTP/1.0\r\n\r\n") and client.recv(4096)


@pytest.mark.parametrize("collector", ["shmqd", "collect"])
def test_a_killed_gunicorn_worker_is_reported_and_the_others_are_not(start, folder, collector):
    for name, source in {"app.py": APP, "gunicorn.conf.py": CONFIG, "serve.py": SERVE}.items():
        Path(name).write_text(source)
    command = {"shmqd": [*SHMQD, rig.BIN / "gunicorn"], "collect": [sys.executable, "serve.py"]}[collector]
    environment = os.environ | {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)}
    server = start(*command, "--workers", "2", "--bind", "unix:http", "app:app", env=environment)
    rig.wait_until(has_answered)
    (pid,) = rig.wait_until(lambda: [line["pid"] for line in rig.lines() if line["message"] == "last words"])
    os.kill(pid, signal.SIGKILL)
    rig.wait_until(reports)
    rig.wait_until(has_answered)
    server.terminate()
    assert server.wait(rig.PATIENCE) == 0
    found = [(line["pid"], line["tag"], line["level"], line["message"]) for line in reports()]
    assert found == [(pid, "web", "error", "killed by SIGKILL")]
    assert [line["message"] for line in rig.lines() if line["pid"] == pid][-1] == "killed by SIGKILL"


@pytest.mark.parametrize(("ending", "status"), [("sys.exit(3)", 3), ("1 / 0", 1), ("pass", 0)])
def test_the_interpreters_shutdown_does_not_hide_a_failure(ending, status):
    program = rig.script(f"logging.info('last words')\n{ending}")
    rig.run(*SHMQD, "/bin/sh", "-c", '"$@"; true', "sh", *program)
    assert rig.messages() == ["last words"] + [f"exited with status {status}"] * (status != 0)


def test_uncaught_exceptions_of_any_thread_are_recorded_and_still_printed(queue):
    program = rig.script("""
        shmq.catch_exceptions(tag="old")
        shmq.catch_exceptions(tag="web")
        for target in (lambda: {}["card"], sys.exit):
            thread = threading.Thread(target=target, name="job")
            thread.start()
            thread.join()
        raise ValueError("x" * 2_000_000 + "\\udc80 the end")
    """)
    done = subprocess.run(program, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("Traceback")) == (1, 2)
    in_thread, in_main = rig.drain(queue)[0]
    assert (in_thread.level, in_thread.tag) == ("critical", "web")
    assert in_thread.fields == {"event": "crash", "exception": "KeyError", "thread": "job"}
    assert in_thread.message.startswith(b"Traceback") and in_thread.message.endswith(b"KeyError: 'card'")
    assert in_main.fields["thread"] == "MainThread" and in_main.message.endswith(b"the end")


def test_without_a_queue_an_uncaught_exception_is_printed_once():
    done = subprocess.run(rig.script("shmq.catch_exceptions()\n1 / 0"), capture_output=True, text=True, check=False)
    assert done.stderr.count("ZeroDivisionError") == 1


def test_locations_follow_the_records_own_fields(queue, logger_with):
    log = logger_with(shmq.Handler(locations=True))
    line = sys._getframe().f_lineno + 1
    log.info("usual", extra={"ms": 9})
    log.log(logging.INFO + 1, "unusual", extra={"path": Path("/")})
    function = "test_locations_follow_the_records_own_fields"
    for offset, record in enumerate(records := rig.drain(queue)[0]):
        assert list(record.fields.items())[-3:] == [("file", __file__), ("line", line + offset), ("function", function)]
    assert len(records) == 2
