"""Running programs, and waiting for them."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path

PATIENCE = 120.0


def run(*command: str | Path) -> str:
    """What a command prints. It must succeed."""
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, check=False, capture_output=True, text=True, timeout=5 * PATIENCE
    )
    if done.returncode != 0:
        raise AssertionError(f"{command} ended with {done.returncode}:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return done.stdout


def wait_until(what: str, holds: Callable[[], object], interval: float = 0.05) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting until {what}")
        time.sleep(interval)


def stop(process: subprocess.Popen[bytes]) -> int:
    process.terminate()
    try:
        return process.wait(PATIENCE)
    finally:
        process.kill()
