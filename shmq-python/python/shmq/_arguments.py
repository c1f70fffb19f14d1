"""Tags, waits and a queue's settings, as callers give them."""

from __future__ import annotations

import grp
import math
import os
import sys
from typing import TypeAlias

StrPath: TypeAlias = "str | os.PathLike[str]"

MAX_TAG = 64


def program_name() -> str:
    """Such as `app` for app.py and for `-m app`."""
    script = sys.argv[0] if getattr(sys, "argv", None) else ""
    folder, name = os.path.split(script)
    if name == "__main__.py":
        name = os.path.basename(folder)
    return "python" if name in ("", "-", "-c", "-m") else name.removesuffix(".py")


def encode_tag(tag: str | None) -> bytes:
    if tag is None:
        return os.fsencode(program_name())[:MAX_TAG].decode(errors="ignore").encode()
    encoded = os.fsencode(tag)
    if len(encoded) > MAX_TAG:
        raise ValueError(f"the tag {tag!r} has {len(encoded)} bytes; give {MAX_TAG} at most")
    return encoded


def timeout_seconds(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    if not isinstance(timeout, int | float):
        raise TypeError(f"{timeout!r} is no time to wait; expected a number of seconds")
    if timeout < 0 or math.isnan(timeout):
        raise ValueError(f"{timeout!r} is no time to wait; expected 0 or more seconds")
    return float(timeout)


def wait_seconds(wait: bool | float) -> float:
    return timeout_seconds(None if wait is True else wait or 0)


def queue_settings(
    *,
    size: int | str | None = None,
    order: str | None = None,
    producers: int | None = None,
    max_record: int | str | None = None,
    mode: int | None = None,
    group: int | str | None = None,
) -> dict[str, object]:
    """What `_native.Queue.create` takes."""
    if mode is not None and mode not in range(0o1000):
        raise ValueError(f"{mode!r} is not a mode; expected permission bits such as 0o660")
    if producers is not None and producers not in range(1, 1 << 16):
        raise ValueError(f"{producers!r} is no number of producers; expected 1 to 65535")
    return {
        "size": None if size is None else str(size),
        "order": order,
        "producers": producers,
        "max_record": None if max_record is None else str(max_record),
        "mode": mode,
        "group": None if group is None else _group_id(group),
    }


def _group_id(group: int | str) -> int:
    if isinstance(group, int) and 0 <= group < (1 << 32) - 1:
        return group
    try:
        return grp.getgrnam(str(group)).gr_gid
    except KeyError:
        raise ValueError(f"there is no group {group!r}; expected a group's name or number") from None
