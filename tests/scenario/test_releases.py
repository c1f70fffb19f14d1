"""Each release beside this tree: a class for each side that may be the old one."""

import collections
import contextlib
import ctypes
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import release_cases as cases
from processes import PATIENCE, run, stop, wait_until
from promises import Scenario
from stage import NEW, RELEASES, Build, for_each_release, kill

# Every build's C producer, and then every build's Rust one.
MIXED = [build.producers[language] for language in (0, 1) for build in (*RELEASES, NEW)]
NUMBERS = [str(number) for number in range(200)]


class ReleasedProducers(Scenario):
    """They append to any queue that the new programs make, in order with new producers."""

    def assert_mixed_hand_offs_arrive(self, *daemon: str | Path) -> None:
        served = self.start_daemon(NEW / "shmqd", *daemon)
        self.hand_off([self.start_producer(program, "web") for program in MIXED], NUMBERS)
        for release in RELEASES:
            run("sh", "-c", 'echo "$2" | "$0" send "$1"', release / "shmq", self.queue, str(release))
        self.assertEqual(stop(served), 0)
        self.assert_same(self.log.read_text().splitlines(), [*NUMBERS, *map(str, RELEASES)], "the log")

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

    @for_each_release()
    def test_the_daemon_lingers_for_them_only_as_long_as_a_burst_would_fit(self, release: Build) -> None:
        def rings() -> int:
            with self.queue.open("rb") as file:
                return int.from_bytes(os.pread(file.fileno(), 4, 384), sys.byteorder) >> 1

        def is_taken_within_a_nap() -> bool:
            # Beside a new producer, the naps would by then last from one second of the boot clock to the next.
            time.sleep(2.1 - time.clock_gettime(time.CLOCK_BOOTTIME) % 1 + 1)
            second = int(time.clock_gettime(time.CLOCK_BOOTTIME))
            producer.say("after a silence")
            wait_until("it is delivered", lambda: self.stat()["pending"] == 0)
            return int(time.clock_gettime(time.CLOCK_BOOTTIME)) == second

        for size, wakes_the_daemon in [("1MiB", True), ("32MiB", False)]:
            with self.subTest(size=size):
                self.use_queue_in(self.folder)
                flags = ["--size", size, "--max-delay", "1s"]
                daemon = self.start_daemon(NEW / "shmqd", "-q", self.queue, "-o", self.log, *flags)
                # The released producer goes on in the lane that this one leaves.
                run("sh", "-c", 'echo first | "$0" send "$1"', NEW / "shmq", self.queue)
                producer = self.start_producer(release.producers[0], "old")
                producer.say("hello")
                before = rings()
                wait_until("a record is taken within a nap", is_taken_within_a_nap)
                self.assertEqual(rings() > before, wakes_the_daemon)
                self.assertEqual(stop(daemon), 0)

    @for_each_release()
    def test_they_go_on_in_a_removed_file_with_either_daemon(self, release: Build) -> None:
        for build in (NEW, release):
            self.use_queue_in(self.folder)
            daemon = self.start_daemon(build / "shmqd", "-q", self.queue, "-o", self.log, "-f", "raw", "--size", "1MiB")
            producers = [self.start_producer(program, "web") for program in (*release.producers, *NEW.producers)]
            self.hand_off(producers, NUMBERS[:100])
            run(NEW / "shmq", "rm", "--force", self.queue)
            wait_until("there is a new queue", self.queue.exists)
            self.hand_off(producers, NUMBERS[100:])
            self.assertEqual(stop(daemon), 0)
            self.assert_same(self.log.read_text().splitlines(), NUMBERS, "the log")

    @for_each_release()
    def test_each_append_ends_a_prompt_wait(self, release: Build) -> None:
        run(release / "shmq", "create", self.queue, "--size", "1MiB")
        library = ctypes.CDLL(NEW / "libshmq.so.0")
        consumer = ctypes.c_void_p()
        self.assertEqual(library.shmq_consumer_open(bytes(self.queue), ctypes.byref(consumer)), 0)
        self.addCleanup(library.shmq_consumer_close, consumer)
        producers = [self.start_producer(program, "old") for program in release.producers]
        # A wake-up that is lost waits for the next sweep, up to two seconds.
        deadline = time.monotonic() + PATIENCE
        for number in range(2000):
            producers[number % 2].tell("say request")
            self.assertEqual(library.shmq_consumer_wait_promptly(consumer, int(PATIENCE * 1000)), 0)
            self.assertEqual(library.shmq_consumer_take(consumer, ctypes.c_size_t(9)), 1)
            self.assertEqual(library.shmq_consumer_ack(consumer, ctypes.c_size_t(1)), 0)
            self.assertLess(time.monotonic(), deadline, "wake-ups are lost")

    @for_each_release()
    def test_a_tail_of_their_backlog_has_its_origins_and_drops(self, release: Build) -> None:
        run(release / "shmq", "create", self.queue, "--size", "1MiB", "--max-record", "1KiB")
        flooder = self.start_producer(release.producers[1], "flooder")
        last = [flooder.ask("flood") for _ in range(2)][-1] - 1
        kill(flooder.process)
        self.start_producer(release.producers[0], "successor").say("hello")
        tail = map(json.loads, run(NEW / "shmq", "logs", self.queue, "--format", "json", "-n", "2").splitlines())
        found = [(entry["tag"], entry.get("message") or entry["count"]) for entry in tail]
        self.assertEqual(found, [("flooder", f"flooder {last}"), ("flooder", 2), ("successor", "hello")])

    def test_the_main_scenario(self) -> None:
        self.keep_promises(MIXED, [NEW])


class ReleasedQueues(Scenario):
    """New producers and consumers take over a queue that the release has made and used."""

    @for_each_release()
    def test_an_upgrade_with_a_backlog(self, release: Build) -> None:
        for flags in cases.RELEASED_CREATE_FLAGS:
            with self.subTest(flags=flags):
                self.use_queue_in(self.folder)
                run(release / "shmq", "create", self.queue, *flags.split())
                old = [self.start_producer(program, "old") for program in release.producers]
                daemon = self.serve(release)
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
        daemons = [build for release in RELEASES for build in (release, NEW)]
        self.keep_promises(MIXED, daemons, maker=RELEASES[0])


class ReleasedConsumers(Scenario):
    """They get every record of new producers, and take none for damage."""

    @for_each_release()
    def test_every_kind_of_append_reads_as_the_releases_own(self, release: Build) -> None:
        def read_back(producer: Build, consumer: list[str | Path]) -> bytes:
            self.use_queue_in(self.folder)
            run(producer / "shmq", "create", self.queue, "--size", "4MiB")
            run(producer / "c-calls", "append", self.queue)
            output = subprocess.run(consumer, cwd=self.queue.parent, capture_output=True, check=True, timeout=PATIENCE)
            self.assertEqual([self.stat(release)[name] for name in ("pending", "damaged")], [0, 0])
            self.assertIn(b"single", output.stdout)
            # Release 0.1.0 shows a deferred message unrendered: its format, and then its arguments' bytes.
            lines, count = re.subn(rb"(?m)^.*(%\.3f|-7( |\\x20)2\.500|%3000s|( |\\x20)long).*$", b"", steady(output.stdout))
            self.assertEqual(count, 2)
            return steady(output.stdout) if release.is_since("0.2.0") else lines

        consumers: list[list[str | Path]] = [
            [release / "shmq", "drain", "./app", "--format", "json"],
            [release / "shmqd", "--queue", "./app", "--", "true"],
            [release / "c-calls", "consume", "./app"],
        ]
        for consumer in consumers:
            with self.subTest(consumer=consumer):
                found, expected = read_back(NEW, consumer), read_back(release, consumer)
                self.assert_same(found.split(b"\n"), expected.split(b"\n"), "the output")

    @for_each_release()
    def test_messages_from_cpp_are_rendered_as_far_as_the_release_can(self, release: Build) -> None:
        here, program = Path(__file__).resolve().parent, self.folder / "cpp-braces"
        flags = ["-std=c++17", "-Wall", "-Wextra", "-Werror", f"-I{here}/../../include", f"-Wl,-rpath,{NEW.folder}"]
        run("c++", *flags, "-o", program, here / "braces.cpp", NEW / "libshmq.so.0")
        self.use_queue_in(self.folder)
        run(NEW / "shmq", "create", self.queue, "--size", "1MiB", "--order", "quick")
        run(program, self.queue)
        lines = run(release / "shmq", "drain", self.queue, "--format", "json").splitlines()
        self.assertEqual(len(lines), len(cases.BRACES))
        if release.is_since("0.2.0"):
            self.assertEqual([json.loads(line)["message"] for line in lines], cases.BRACES)
        self.assertEqual([self.stat(release)[name] for name in ("pending", "damaged")], [0, 0])

    @for_each_release()
    def test_typed_fields_read_with_their_types_or_as_strings(self, release: Build) -> None:
        here, program = Path(__file__).resolve().parent, self.folder / "c-values"
        flags = ["-Wall", "-Wextra", "-Werror", f"-I{here}/../../include", f"-Wl,-rpath,{NEW.folder}"]
        run("cc", *flags, "-o", program, here / "values.c", NEW / "libshmq.so.0")
        self.use_queue_in(self.folder)
        run(release / "shmq", "create", self.queue, "--size", "1MiB")
        run(program, self.queue)
        lines = run(release / "shmq", "drain", self.queue, "--format", "json").splitlines()
        fields = cases.TYPED_FIELDS if release.is_since("0.2.0") else cases.TYPED_FIELDS_AS_STRINGS
        self.assertEqual([json.loads(line)["fields"] for line in lines], [fields] * 2)
        self.assertEqual([self.stat(release)[name] for name in ("pending", "damaged")], [0, 0])

    @for_each_release()
    def test_a_long_lane_that_states_its_origin_and_drops_again(self, release: Build) -> None:
        run(NEW / "shmq", "create", self.queue, "--size", "1MiB")
        producer = self.start_producer(NEW.producers[1], "web")
        expected = 0
        # The second flood passes the end of the lane's first MiB.
        for _ in range(2):
            first, expected = expected, producer.ask("flood")
            lines = run(release / "shmq", "drain", self.queue, "--format", "json").splitlines()
            *records, report = map(json.loads, lines)
            found = [(record["tag"], record["message"]) for record in records]
            self.assert_same(found, [("web", f"web {number}") for number in range(first, expected)], "the records")
            self.assertEqual((report["event"], report["count"]), ("dropped", 1))
        # Each of these takes 32 bytes or more.
        self.assertGreater(32 * expected, 1 << 20)

    @for_each_release()
    def test_threads_and_children(self, release: Build) -> None:
        for maker in (NEW, release):
            with self.subTest(maker=maker):
                self.use_queue_in(self.folder)
                run(maker / "shmq", "create", self.queue)
                daemon = self.start_daemon(release / "shmqd", "-q", self.queue, "-o", self.log, "-f", "json")
                producer = self.start_producer(NEW.producers[0], "web")
                self.assertEqual(producer.ask(f"threads {cases.THREADS}"), cases.THREADS)
                self.assertEqual([producer.ask(f"fork {number}") for number in NUMBERS], [1] * len(NUMBERS))
                self.assertEqual(stop(daemon), 0)
                records = [json.loads(line) for line in self.log.read_text().splitlines()]
                from_threads, from_children = records[: cases.THREADS], records[cases.THREADS :]
                self.assertEqual(len({record["message"] for record in from_threads}), cases.THREADS)
                self.assertEqual([record for record in from_threads if record["message"] != str(record["tid"])], [])
                self.assertEqual([record["message"] for record in from_children], NUMBERS)
                self.assertEqual(self.stat(release)["damaged"], 0)

    def test_the_main_scenario(self) -> None:
        self.keep_promises(NEW.producers, RELEASES)


def steady(output: bytes) -> bytes:
    """Without what differs from run to run. A time keeps its shape."""
    times = rb"\d{4}-\d\d-\d\dT[\d:.]+|(?<=>)[A-Z][a-z]{2} [ \d]\d [\d:]{8}"
    output = re.sub(times, lambda time: re.sub(rb"[\w ]", b"_", time[0]), output)
    output = re.sub(rb'("[pt]id": ?|\nSYSLOG_PID=|\nTID=)\d+', rb"\g<1>1", output)
    return re.sub(rb"\[\d+\]:", b"[N]:", output)


class ReleasedUsage(Scenario):
    """A released configuration, flag or call gives the same output with the new programs and libraries."""

    def output_of(self, script: str, build: Build, release: Build) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            environment = {
                "PATH": f"{build.folder}:/usr/bin:/bin",
                "LD_LIBRARY_PATH": str(build.folder),
                "SHMQ_DIR": folder,
                "CALLS": str(release / "c-calls"),
                "SOURCE": str(release / "source"),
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

    @for_each_release()
    def test_a_released_program_is_given_the_new_library(self, release: Build) -> None:
        self.assertIn(os.fsencode(NEW / "libshmq.so.0"), self.output_of('ldd "$CALLS"', NEW, release))

    @for_each_release()
    def test_flags_and_calls(self, release: Build) -> None:
        later = [scripts for version, scripts in cases.SCRIPTS_SINCE.items() if release.is_since(version)]
        for name, script in collections.ChainMap(cases.SCRIPTS, *later).items():
            with self.subTest(name):
                found, expected = (self.output_of(script, build, release) for build in (NEW, release))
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

    @for_each_release()
    def test_json_keys(self, release: Build) -> None:
        for name, script in cases.JSON_SCRIPTS.items():
            with self.subTest(name):
                self.assert_includes(*(json.loads(self.output_of(script, build, release)) for build in (NEW, release)))

    @for_each_release()
    def test_metrics(self, release: Build) -> None:
        found, expected = (self.output_of(cases.METRICS, build, release).splitlines() for build in (NEW, release))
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

    @for_each_release()
    def test_sinks(self, release: Build) -> None:
        for sink in cases.SINKS:
            with self.subTest(sink):
                self.assert_same(self.sink_output(sink, NEW), self.sink_output(sink, release), "the output")
