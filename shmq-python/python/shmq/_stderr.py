"""Where a handler's records go while it has no queue."""

from __future__ import annotations

import contextlib
import os
import sys

# A message must not steer a terminal, or pass for a line of its own.
_ESCAPES = {code: f"\\x{code:02x}" for code in [*range(0x20), *range(0x7F, 0xA0)] if code != ord("\t")}
_ESCAPES.update({code: f"\\u{code:04x}" for code in [*range(0x2028, 0x202F), *range(0x2066, 0x206A)]})
_ESCAPES[ord("\n")] = "\n    "


def write_line(text: str) -> None:
    """It goes round the stream's buffer, whose lock a fork or a signal handler may find taken."""
    line = (text.translate(_ESCAPES) + "\n").encode(errors="backslashreplace")
    # There is no other place to tell of a stderr that is closed, broken or None.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        try:
            descriptor = sys.stderr.fileno()
        except (AttributeError, OSError):
            sys.stderr.write(line.decode())
            return
        while line:
            line = line[os.write(descriptor, line) :]
