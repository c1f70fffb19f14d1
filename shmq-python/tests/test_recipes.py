"""The programs of docs/python.md, as they stand there."""

import collections
import contextlib
import os
import re
import signal
import socket
import sys
import threading
from pathlib import Path

import pytest
import rig


def recipe(name):
    page = (rig.CHECKOUT / "docs/python.md").read_text()
    (source,) = re.findall(rf"```python\n(# {re.escape(name)}\n.*?)```", page, re.DOTALL)
    Path(name).write_text(source)
    return source


@pytest.mark.parametrize("method", rig.START_METHODS)
def test_multiprocessing(method):
    main = 'if __name__ == "__main__":\n'
    source = recipe("pool.py").replace(main, f"{main}    multiprocessing.set_start_method({method!r})\n")
    Path("pool.py").write_text(source)
    assert rig.run(sys.executable, "pool.py").stderr == ""
    squares = sorted((line["fields"]["number"], line["fields"]["square"], line["tag"]) for line in rig.lines())
    assert squares == [(number, number**2, "pool") for number in range(100)]


def test_structlog():
    failure = """
    try:
        1 / 0
    except ZeroDivisionError:
        structlog.get_logger().exception("failed")
"""
    Path("with_structlog.py").write_text(recipe("with_structlog.py") + failure)
    rig.run(sys.executable, "with_structlog.py")
    slow, failed = rig.lines()
    assert (slow["level"], slow["message"]) == ("warning", "slow order")
    assert slow["fields"] == {"logger": "shop", "user": "ada", "ms": 912.5}
    assert failed["message"].startswith("failed\nTraceback")


def test_loguru():
    failure = """
    try:
        1 / 0
    except ZeroDivisionError:
        logger.opt(exception=True).success("failed")
"""
    Path("with_loguru.py").write_text(recipe("with_loguru.py") + failure)
    rig.run(sys.executable, "with_loguru.py")
    slow, failed = rig.lines()
    assert (slow["level"], slow["message"]) == ("warning", "slow order 7")
    assert slow["fields"] == {"logger": "__main__", "extra": {"user": "ada"}}
    assert (failed["level"], failed["fields"]["level_name"]) == ("notice", "SUCCESS")
    assert failed["message"].count("Traceback") == 1


def test_the_queue_itself():
    recipe("jobs.py")
    for _ in range(2):
        assert rig.run(sys.executable, "jobs.py").stdout == "web b'resize 17' {'width': 640}\n"


# Each worker notes in a file of its own which calls have returned.
APP = """
import itertools, logging, os

logging.info("loaded")
numbers = itertools.count()

def app(environ, start_response):
    with open(f"returned/{os.getpid()}", "ab", buffering=0) as returned:
        for number in itertools.islice(numbers, 50):
            logging.info("line", extra={"number": number})
            returned.write(b".")
    start_response("200 OK", [])
    return [b"ok"]
"""
WORKERS = 3
KILLS = 9


def keep_requesting(done):
    while not done.is_set():
        try:
            with socket.socket(socket.AF_UNIX) as client:
                client.settimeout(1)
                client.connect("http")
                client.sendall(b"GET / HTTP/1.0\r\n\r\n")
                client.recv(4096)
        except OSError:
            done.wait(0.01)


@contextlib.contextmanager
def load():
    done = threading.Event()
    clients = [threading.Thread(target=keep_requesting, args=(done,)) for _ in range(2 * WORKERS)]
    for client in clients:
        client.start()
    try:
        yield
    finally:
        done.set()
        for client in clients:
            client.join()


def calls_returned():
    return {int(file.name): file.stat().st_size for file in Path("returned").iterdir()}


@pytest.mark.parametrize("preload", [[], ["--preload"]], ids=["plain", "preload"])
@pytest.mark.parametrize("collector", ["shmqd", "collect"])
def test_killed_gunicorn_workers_lose_no_line_whose_call_returned(start, folder, collector, preload):
    recipe("gunicorn.conf.py")
    recipe("serve.py")
    Path("app.py").write_text(APP)
    Path("returned").mkdir()
    command = {
        "shmqd": [rig.BIN / "shmqd", "--output", "app.log", "--format", "json", "--", rig.BIN / "gunicorn"],
        "collect": [sys.executable, "serve.py"],
    }[collector]
    environment = os.environ | {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)}
    server = start(*command, "--workers", str(WORKERS), "--bind", "unix:http", *preload, "app:app", env=environment)
    killed = set()
    with load():
        while len(killed) < KILLS:
            busy = rig.wait_until(lambda: {pid for pid, calls in calls_returned().items() if calls > 200} - killed)
            for pid in busy:
                os.kill(pid, signal.SIGKILL)
            killed.update(busy)
    server.terminate()
    assert server.wait(rig.PATIENCE) == 0

    lines, numbers = rig.lines(), collections.defaultdict(list)
    for line in lines:
        if line["message"] == "line":
            numbers[line["pid"]].append(line["fields"]["number"])
    for pid, calls in calls_returned().items():
        # The call that the kill interrupted may have got through as well.
        assert numbers[pid] in (list(range(calls)), list(range(calls + 1)))
    loads = sum(line["message"] == "loaded" for line in lines)
    assert loads == 1 if preload else loads >= KILLS
    assert {line["fields"]["logger"] for line in lines} == {"root", "gunicorn.error", "gunicorn.access"}
    assert rig.queues() == []
