"""Recording the exceptions that nobody catches."""

from __future__ import annotations

import sys
import threading
import traceback
from types import TracebackType

from ._arguments import StrPath
from ._handler import Handler

# It serves the hooks once they are installed.
_handler: Handler | None = None


def catch_exceptions(queue: StrPath | None = None, tag: str | None = None) -> None:
    """Has each uncaught exception, of any thread, append a critical record. The hook that was in force then runs.

    `queue` and `tag` are as for `Handler`, and a further call only changes them. The record has the traceback, and the
    fields `event=crash`, `exception` and `thread`. `KeyboardInterrupt` and `SystemExit` get none.
    """
    global _handler
    is_installed = _handler is not None
    _handler = Handler(queue, tag)
    if is_installed:
        return
    of_main, of_threads = sys.excepthook, threading.excepthook

    def in_main(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        try:
            _record(kind, error, frames, threading.current_thread())
        finally:
            of_main(kind, error, frames)

    def in_thread(failure: threading.ExceptHookArgs) -> None:
        try:
            _record(failure.exc_type, failure.exc_value, failure.exc_traceback, failure.thread)
        finally:
            of_threads(failure)

    sys.excepthook, threading.excepthook = in_main, in_thread


def _record(
    kind: type[BaseException],
    error: BaseException | None,
    frames: TracebackType | None,
    thread: threading.Thread | None,
) -> None:
    if _handler is None or issubclass(kind, (KeyboardInterrupt, SystemExit)):
        return
    text = "".join(traceback.format_exception(kind, error, frames)).removesuffix("\n")
    fields = [("event", "crash"), ("exception", kind.__qualname__), ("thread", str(thread.name) if thread else "")]
    # Without a queue there is only stderr, to which the earlier hook writes.
    if (appender := _handler._current_appender()) is not None:
        appender.log_crash(text, fields)
