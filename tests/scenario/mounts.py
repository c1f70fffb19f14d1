"""Mounts that only this process and its children see, and that end with them."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from processes import run

CLONE_NEWNS = 0x20000


@functools.cache
def enter_private_namespace() -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNS) != 0:
        raise OSError(f"cannot make a mount namespace: {os.strerror(ctypes.get_errno())}; run this as root")
    run("mount", "--make-rprivate", "/")


@contextlib.contextmanager
def mounted(kind: str, folder: Path, source: str | Path = "none", options: str = "rw") -> Iterator[Path]:
    enter_private_namespace()
    folder.mkdir(exist_ok=True)
    run("mount", "--types", kind, "--options", options, source, folder)
    try:
        yield folder
    finally:
        run("umount", folder)
