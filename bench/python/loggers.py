"""Usage: loggers.py CONTENDER WORKERS LINES FILE. Logs LINES lines in each worker, and prints the seconds.

With 0 workers this process logs, and the time is that of the calls. Otherwise it runs from when all
workers are ready until every line is in FILE. The benchmark checks the file.
"""

from __future__ import annotations

import contextlib
import importlib
import logging
import logging.handlers
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator

import shmq

# What shmqd's text format has.
FORMAT = "%(asctime)s %(levelname)s %(name)s[%(process)d]: %(message)s"
LOGURU_FORMAT = "{time} {level} {name}[{process}]: {message}"
FORK = multiprocessing.get_context("fork")

# Logs the lines of one worker, given its number and theirs.
Work = Callable[[int, int], None]
# Sets up a worker.
Setup = Callable[[], Work]


def through(handler: logging.Handler) -> Work:
    logger = logging.getLogger("web")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)

    def work(worker: int, lines: int) -> None:
        for line in range(lines):
            logger.info("<worker %d line %d> served /index.html in %.1f ms", worker, line, 9.5)

    return work


def formatted(handler: logging.Handler) -> logging.Handler:
    handler.setFormatter(logging.Formatter(FORMAT))
    return handler


def shmq_handler(path: str) -> Iterator[Setup]:
    with shmq.collect(path):
        yield lambda: through(shmq.Handler())


def file_handler(path: str) -> Iterator[Setup]:
    yield lambda: through(logging.FileHandler(path))


def file_handler_with_time(path: str) -> Iterator[Setup]:
    yield lambda: through(formatted(logging.FileHandler(path)))


def queue_handler(path: str) -> Iterator[Setup]:
    """As in the logging cookbook: one queue, and a listener that has the file."""
    queue: multiprocessing.Queue[logging.LogRecord] = FORK.Queue(-1)
    listener = logging.handlers.QueueListener(queue, formatted(logging.FileHandler(path)))
    listener.start()
    yield lambda: through(logging.handlers.QueueHandler(queue))
    listener.stop()


def loguru_enqueue(path: str) -> Iterator[Setup]:
    """As in its recipes: workers inherit the logger, and call `complete` before they end."""
    loguru = importlib.import_module("loguru").logger
    loguru.remove()
    loguru.add(path, format=LOGURU_FORMAT, enqueue=True, context=FORK)

    def work(worker: int, lines: int) -> None:
        for line in range(lines):
            loguru.info("<worker {} line {}> served /index.html in {:.1f} ms", worker, line, 9.5)  # noqa: PLE1205
        loguru.complete()

    yield lambda: work
    loguru.remove()


def concurrent_log_handler(path: str) -> Iterator[Setup]:
    """As in its README: each process makes a handler of its own. It does not rotate here, and nor do the others."""
    handler = importlib.import_module("concurrent_log_handler").ConcurrentRotatingFileHandler
    yield lambda: through(formatted(handler(path, "a")))


CONTENDERS = {
    contender.__name__.replace("_", "-"): contextlib.contextmanager(contender)
    for contender in (
        shmq_handler,
        file_handler,
        file_handler_with_time,
        queue_handler,
        loguru_enqueue,
        concurrent_log_handler,
    )
}


def time_calls(contender: str, lines: int, path: str) -> float:
    with CONTENDERS[contender](path) as setup:
        work = setup()
        start = time.perf_counter()
        work(0, lines)
        return time.perf_counter() - start


def time_workers(contender: str, workers: int, lines: int, path: str) -> float:
    ready = FORK.Barrier(workers + 1)

    def run(setup: Setup, worker: int) -> None:
        work = setup()
        ready.wait()
        work(worker, lines)

    with CONTENDERS[contender](path) as setup:
        processes = [FORK.Process(target=run, args=(setup, worker), daemon=True) for worker in range(workers)]
        for process in processes:
            process.start()
        ready.wait(timeout=60)
        start = time.perf_counter()
        for process in processes:
            process.join()
    return time.perf_counter() - start


def main(contender: str, workers: str, lines: str, path: str) -> None:
    if workers == "0":
        print(time_calls(contender, int(lines), path))
    else:
        print(time_workers(contender, int(workers), int(lines), path))


if __name__ == "__main__":
    main(*sys.argv[1:])
