"""A logging.Handler that appends to a shmq queue. Copy it into your program.

    logging.getLogger().addHandler(ShmqHandler("app", "web"))

Threads and forked workers may go on using it.
"""

from __future__ import annotations

import ctypes
import errno
import logging
import os
import weakref

_lib = ctypes.CDLL("libshmq.so.0")
_lib.shmq_open.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.POINTER(ctypes.c_void_p)]
_lib.shmq_log.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t]
_lib.shmq_close.argtypes = [ctypes.c_void_p]
_lib.shmq_close.restype = None
_lib.shmq_last_error.restype = _lib.shmq_strerror.restype = ctypes.c_char_p

_LEVELS = [(logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6)]


class ShmqHandler(logging.Handler):
    """No queue means $SHMQ_QUEUE, and no tag the interpreter's name."""

    def __init__(self, queue: str | os.PathLike[str] | None = None, tag: str | None = None) -> None:
        self._queue = ctypes.c_void_p()
        names = [None if name is None else os.fsencode(name) for name in (queue, tag)]
        result = _lib.shmq_open(*names, ctypes.byref(self._queue))
        if result < 0:
            raise OSError(-result, os.fsdecode(_lib.shmq_last_error()))
        # Not in close() or at exit, after which exit handlers may still log.
        weakref.finalize(self, _lib.shmq_close, self._queue).atexit = False
        super().__init__()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            level = next((level for least, level in _LEVELS if record.levelno >= least), 7)
            message = self.format(record).encode(errors="backslashreplace")
            result = _lib.shmq_log(self._queue, level, message, len(message))
            # The queue counts and reports these two itself.
            if -result not in (0, errno.EAGAIN, errno.EUSERS):
                raise OSError(-result, _lib.shmq_strerror(result).decode())
        except Exception:  # noqa: BLE001 (a handler must never raise)
            self.handleError(record)
