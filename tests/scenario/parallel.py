"""`parallel.py NAME...` runs the tests that unittest finds under those names, several at once: most of them wait."""

import os
import subprocess
import sys
import time
import unittest
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor


def tests_in(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        yield from tests_in(test) if isinstance(test, unittest.TestSuite) else [test]


def passes(names: list[str]) -> bool:
    """Runs tests in a process of their own, and prints its report in one piece."""
    start = time.monotonic()
    command = [sys.executable, "-B", "-m", "unittest", *names]
    done = subprocess.run(command, check=False, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    verdict = "ok" if done.returncode == 0 else f"FAILED\n{done.stdout}"
    print(f"{' '.join(names)} ({time.monotonic() - start:.1f} s) ... {verdict}\n", end="", flush=True)
    return done.returncode == 0


def main() -> None:
    loader = unittest.TestLoader()
    suite = loader.loadTestsFromNames(sys.argv[1:])
    if loader.errors or suite.countTestCases() == 0:
        sys.exit("".join(map(str, loader.errors)) or "no test has such a name")
    groups = defaultdict(list)
    for test in tests_in(suite):
        groups[type(test) if getattr(test, "one_at_a_time", False) else test.id()].append(test.id())
    with ThreadPoolExecutor(2 + len(os.sched_getaffinity(0))) as pool:
        failures = list(pool.map(passes, groups.values())).count(False)
    print(f"{suite.countTestCases()} tests, {failures} failed")
    sys.exit(failures != 0)


if __name__ == "__main__":
    main()
