"""Clearing up after systemd-nspawn."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def tidy_cgroups() -> Iterator[None]:
    """Removes the two control groups that `systemd-nspawn --keep-unit` makes below ours and leaves."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    mounts = {"": ["", "unified"], "name=systemd": ["systemd"]}
    own = [Path("/sys/fs/cgroup", mount, path[1:]) for _, kind, path in lines for mount in mounts.get(kind, [])]
    new = [group / name for group in own for name in ("payload", "supervisor") if not (group / name).exists()]
    try:
        yield
    finally:
        for group in new:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)
