"""The last release beside this tree: a class for each side that may be the old one."""

import contextlib
import ctypes
import json
import os
import re
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import release_cases as cases
from processes import PATIENCE, run, stop, wait_until
from promises import Scenario
from stage import NEW, RELEASED, Build

MIXED = [RELEASED.producers[0], NEW.producers[0], RELEASED.producers[1], NEW.producers[1]]
NUMBERS = [str(number) for number in range(200)]


class ReleasedProducers(Scenario):
    """They append to any queue that the new programs make, in order with new producers."""

    def assert_mixed_hand_offs_arrive(self, *daemon: str | Path) -> None:
        served = self.start_daemon(NEW / "shmqd", *daemon)
        self.hand_off([self.start_producer(program, "web") for program in MIXED], NUMBERS)
        run("sh", "-c", 'echo last | "$0" send "$1"', RELEASED / "shmq", self.queue)
        self.assertEqual(stop(served), 0)
        self.assert_same(self.log.read_text().splitlines(), [*NUMBERS, "last"], "the log")

    def test_queues_made_by_flags(self) -> None:
        for flags in cases.CREATE_FLAGS:
            with self.subTest(program="shmq", flags=flags):
                self.use_queue_in(self.folder)
                run(NEW / "shmq", "create", self.queue, *flags.split())
                self.assert_mixed_hand_offs_arrive("-q", self.queue, "-o", self.log, "-f", "raw")
            with self.subTest(program="shmqd", flags=flags):
                self.use_queue_in(self.folder)
                self.assert_mixed_hand_offs_arrive("-q", self.queue, "-o", self.log, "-f", "raw", *flags.split())

    def test_queues_made_by_a_configuration(self) -> None:
        for keys in cases.QUEUE_KEYS:
            with self.subTest(keys=keys):
                self.use_queue_in(self.folder)
                config = self.queue.with_name("shmqd.toml")
                sink = '[[queue.app.sink]]\ntype = "file"\npath = "log"\nformat = "raw"\n'
                config.write_text(f'[queue.app]\npath = "./app"\n{keys}\n{sink}')
                self.assert_mixed_hand_offs_arrive("--config", config)

    def test_each_append_ends_a_prompt_wait(self) -> None:
        run(RELEASED / "shmq", "create", self.queue, "--size", "1MiB")
        library = ctypes.CDLL(NEW / "libshmq.so.0")
        consumer = ctypes.c_void_p()
        self.assertEqual(library.shmq_consumer_open(bytes(self.queue), ctypes.byref(consumer)), 0)
        self.addCleanup(library.shmq_consumer_close, consumer)
        producers = [self.start_producer(program, "old") for program in RELEASED.producers]
        # A wake-up that is lost waits for the next sweep, up to two seconds.
        deadline = time.monotonic() + PATIENCE
        for number in range(2000):
            producers[number % 2].tell("say request")
            self.assertEqual(library.shmq_consumer_wait_promptly(consumer, int(PATIENCE * 1000)), 0)
            self.assertEqual(library.shmq_consumer_take(consumer, ctypes.c_size_t(9)), 1)
            self.assertEqual(library.shmq_consumer_ack(consumer, ctypes.c_size_t(1)), 0)
            self.assertLess(time.monotonic(), deadline, "wake-ups are lost")

    def test_the_main_scenario(self) -> None:
        self.keep_promises(MIXED, [NEW])


class ReleasedQueues(Scenario):
    """New producers and consumers take over a queue that the release has made and used."""

    def test_an_upgrade_with_a_backlog(self) -> None:
        for flags in cases.RELEASED_CREATE_FLAGS:
            with self.subTest(flags=flags):
                self.use_queue_in(self.folder)
                run(RELEASED / "shmq", "create", self.queue, *flags.split())
                old = [self.start_producer(program, "old") for program in RELEASED.producers]
                daemon = self.serve(RELEASED)
                self.hand_off(old, NUMBERS[:50])
                self.assertEqual(stop(daemon), 0)
                self.hand_off(old, NUMBERS[50:100])
                self.hand_off([self.start_producer(program, "new") for program in NEW.producers], NUMBERS[100:])

                self.assertEqual(self.stat()["pending"], 150)
                self.assertEqual([row["alive"] for row in self.stat()["producers"]], [True] * 4)
                self.assertEqual(run(NEW / "shmq", "peek", self.queue, "--format", "raw").split(), NUMBERS[50:])
                daemon = self.serve(NEW)
                wait_until("the backlog is delivered", lambda: self.stat()["pending"] == 0)
                run(NEW / "shmq", "check", self.queue)
                self.assertEqual(stop(daemon), 0)
                self.assertEqual(self.log.read_text().split(), NUMBERS)

    def test_the_main_scenario_with_upgrades_and_downgrades(self) -> None:
        self.keep_promises(MIXED, [RELEASED, NEW], maker=RELEASED)


class ReleasedConsumers(Scenario):
    """They get every record of new producers, and take none for damage."""

    def test_every_kind_of_append_reads_as_the_releases_own(self) -> None:
        def read_back(producer: Build, consumer: list[str | Path]) -> bytes:
            self.use_queue_in(self.folder)
            run(producer / "shmq", "create", self.queue, "--size", "4MiB")
            run(producer / "c-calls", "append", self.queue)
            output = subprocess.run(consumer, cwd=self.queue.parent, capture_output=True, check=True, timeout=PATIENCE)
            self.assertEqual([self.stat(RELEASED)[name] for name in ("pending", "damaged")], [0, 0])
            self.assertIn(b"single", output.stdout)
            # A deferred message shows unrendered: its format, and then its arguments' bytes.
            lines, count = re.subn(rb"(?m)^.*(%\.3f|-7( |\\x20)2\.500|%3000s|( |\\x20)long).*$", b"", steady(output.stdout))
            self.assertEqual(count, 2)
            return lines

        consumers: list[list[str | Path]] = [
            [RELEASED / "shmq", "drain", "./app", "--format", "json"],
            [RELEASED / "shmqd", "--queue", "./app", "--", "true"],
            [RELEASED / "c-calls", "consume", "./app"],
        ]
        for consumer in consumers:
            with self.subTest(consumer=consumer):
                found, expected = read_back(NEW, consumer), read_back(RELEASED, consumer)
                self.assert_same(found.split(b"\n"), expected.split(b"\n"), "the output")

    def test_typed_fields_read_as_strings(self) -> None:
        here, program = Path(__file__).resolve().parent, self.folder / "c-values"
        flags = ["-Wall", "-Wextra", "-Werror", f"-I{here}/../../include", f"-Wl,-rpath,{NEW.folder}"]
        run("cc", *flags, "-o", program, here / "values.c", NEW / "libshmq.so.0")
        self.use_queue_in(self.folder)
        run(RELEASED / "shmq", "create", self.queue, "--size", "1MiB")
        run(program, self.queue)
        lines = run(RELEASED / "shmq", "drain", self.queue, "--format", "json").splitlines()
        self.assertEqual([json.loads(line)["fields"] for line in lines], [cases.TYPED_FIELDS] * 2)
        self.assertEqual([self.stat(RELEASED)[name] for name in ("pending", "damaged")], [0, 0])

    def test_threads_and_children(self) -> None:
        for maker in (NEW, RELEASED):
            with self.subTest(maker=maker):
                self.use_queue_in(self.folder)
                run(maker / "shmq", "create", self.queue)
                daemon = self.start_daemon(RELEASED / "shmqd", "-q", self.queue, "-o", self.log, "-f", "json")
                producer = self.start_producer(NEW.producers[0], "web")
                self.assertEqual(producer.ask(f"threads {cases.THREADS}"), cases.THREADS)
                self.assertEqual([producer.ask(f"fork {number}") for number in NUMBERS], [1] * len(NUMBERS))
                self.assertEqual(stop(daemon), 0)
                records = [json.loads(line) for line in self.log.read_text().splitlines()]
                from_threads, from_children = records[: cases.THREADS], records[cases.THREADS :]
                self.assertEqual(len({record["message"] for record in from_threads}), cases.THREADS)
                self.assertEqual([record for record in from_threads if record["message"] != str(record["tid"])], [])
                self.assertEqual([record["message"] for record in from_children], NUMBERS)
                self.assertEqual(self.stat(RELEASED)["damaged"], 0)

    def test_the_main_scenario(self) -> None:
        self.keep_promises(NEW.producers, [RELEASED])


def steady(output: bytes) -> bytes:
    """Without what differs from run to run. A time keeps its shape."""
    times = rb"\d{4}-\d\d-\d\dT[\d:.]+|(?<=>)[A-Z][a-z]{2} [ \d]\d [\d:]{8}"
    output = re.sub(times, lambda time: re.sub(rb"[\w ]", b"_", time[0]), output)
    output = re.sub(rb'("[pt]id": ?|\nSYSLOG_PID=|\nTID=)\d+', rb"\g<1>1", output)
    return re.sub(rb"\[\d+\]:", b"[N]:", output)


class ReleasedUsage(Scenario):
    """A released configuration, flag or call gives the same output with the new programs and libraries."""

    def output_of(self, script: str, build: Build) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            environment = {
                "PATH": f"{build.folder}:/usr/bin:/bin",
                "LD_LIBRARY_PATH": str(build.folder),
                "SHMQ_DIR": folder,
                "CALLS": str(RELEASED / "c-calls"),
                "SOURCE": str(RELEASED / "source"),
            }
            done = subprocess.run(
                ["sh", "-ec", script],
                check=False,
                cwd=folder,
                env=environment,
                input=b"",
                capture_output=True,
                timeout=PATIENCE,
            )
            self.assertTrue(done.returncode == 0 and done.stdout, f"{build}: {done.returncode}, {done.stderr!r}")
            return steady(done.stdout).replace(os.fsencode(folder), b"FOLDER")

    def test_a_released_program_is_given_the_new_library(self) -> None:
        self.assertIn(os.fsencode(NEW / "libshmq.so.0"), self.output_of('ldd "$CALLS"', NEW))

    def test_flags_and_calls(self) -> None:
        for name, script in cases.SCRIPTS.items():
            with self.subTest(name):
                found, expected = self.output_of(script, NEW), self.output_of(script, RELEASED)
                self.assert_same(found.split(b"\n"), expected.split(b"\n"), name)

    def assert_includes(self, found: object, expected: object) -> None:
        """Like assertEqual for JSON, but an object may have more keys."""
        if isinstance(found, dict) and isinstance(expected, dict):
            for key, value in expected.items():
                self.assertIn(key, found)
                self.assert_includes(found[key], value)
        elif isinstance(found, list) and isinstance(expected, list):
            for one, other in zip(found, expected, strict=True):
                self.assert_includes(one, other)
        else:
            self.assertEqual(found, expected)

    def test_json_keys(self) -> None:
        for name, script in cases.JSON_SCRIPTS.items():
            with self.subTest(name):
                self.assert_includes(*(json.loads(self.output_of(script, build)) for build in (NEW, RELEASED)))

    def test_metrics(self) -> None:
        found, expected = (self.output_of(cases.METRICS, build).splitlines() for build in (NEW, RELEASED))
        self.assertEqual([line for line in expected if line not in found and not line.startswith(b"# HELP")], [])

    def sink_output(self, sink: str, build: Build) -> list[bytes]:
        self.use_queue_in(self.folder)
        folder = self.queue.parent
        config = folder / "shmqd.toml"
        config.write_text(f'[queue.app]\npath = "./app"\n[[queue.app.sink]]\n{sink}\n')
        run(build / "shmq", "create", self.queue, "--size", "4MiB")
        run(build / "c-calls", "append", self.queue)
        datagrams = []
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as collector, open(folder / "out-std", "wb") as stdout:
            collector.bind(str(folder / "socket"))
            collector.setblocking(False)
            daemon = self.start_daemon(build / "shmqd", "--config", config, stdout=stdout)

            def has_all() -> bool:
                is_delivered = self.stat()["pending"] == 0
                with contextlib.suppress(BlockingIOError):
                    while True:
                        datagrams.append(collector.recv(1 << 20))
                return is_delivered

            wait_until("the sink has every record", has_all, 0.005)
            self.assertEqual(stop(daemon), 0)
        outputs = [steady(output) for output in datagrams + [file.read_bytes() for file in sorted(folder.glob("out*"))]]
        self.assertTrue(any(b"fields" in output for output in outputs))
        return outputs

    def test_sinks(self) -> None:
        for sink in cases.SINKS:
            with self.subTest(sink):
                self.assert_same(self.sink_output(sink, NEW), self.sink_output(sink, RELEASED), "the output")
