"""The promises' main scenario, for any file system and any mix of programs."""

import itertools
import subprocess
from collections import defaultdict, deque
from collections.abc import Sequence

from processes import run, stop, wait_until
from stage import NEW, Build, Command, Producer, Stage, kill

LANES = 16
STREAMS = 4
# More producers are killed than there are lanes, so the run ends only if lanes come back.
KILLS = 24


class Scenario(Stage):
    def keep_promises(self, programs: Sequence[Command], daemons: Sequence[Build], maker: Build = NEW) -> None:
        """Producers stream records and hand a token round, while they and shmqd are killed.

        The `programs` take turns as producers, and the `daemons` as shmqd. `maker` creates the queue.
        """
        run(maker / "shmq", "create", self.queue, "--size", "1MiB", "--producers", str(LANES))
        next_program, next_build = itertools.cycle(programs), itertools.cycle(daemons)
        daemon = self.serve(next(next_build))
        self.assert_queue_is_guarded(daemon, daemons)

        holders = [self.start_producer(program, "token") for program in programs]
        tokens: list[str] = []

        def pass_token() -> None:
            messages = [f"token {len(tokens) + at}" for at in range(2 * len(holders))]
            self.hand_off(holders, messages)
            tokens.extend(messages)

        pass_token()
        streams = [self.start_stream(next(next_program), f"stream{at}") for at in range(STREAMS)]
        running = deque(streams)
        for kills in range(KILLS):
            self.wait_for_progress(running)
            kill(running.popleft().process)
            streams.append(self.start_stream(next(next_program), f"stream{len(streams)}"))
            running.append(streams[-1])
            pass_token()
            if kills % 4 == 3:
                kill(daemon)
                pass_token()
                daemon = self.serve(next(next_build))
                self.assert_queue_is_guarded(daemon, daemons)

        self.wait_for_progress(running)
        for stream in running:
            kill(stream.process)
        wait_until("only the living have lanes", lambda: self.stat()["lanes_in_use"] <= len(holders))
        self.assertEqual([row["tag"] for row in self.stat()["producers"] if row["alive"]], ["token"] * len(holders))
        pass_token()
        self.assertEqual(stop(daemon), 0)
        self.assert_refused(("producers have it open", [NEW / "shmq", "rm", self.queue]))
        self.assert_log_is_exact(tokens, streams)

        for holder in holders:
            kill(holder.process)
        self.assertEqual(run(NEW / "shmq", "drain", self.queue), "")
        figures = self.stat()
        for name in ("lanes_in_use", "used_bytes", "pending", "dropped", "damaged"):
            self.assertEqual(figures[name], 0, name)
        run(NEW / "shmq", "rm", self.queue)

    def serve(self, build: Build) -> subprocess.Popen[bytes]:
        return self.start_daemon(build / "shmqd", "--queue", self.queue, "--output", self.log, "--format", "raw")

    def assert_queue_is_guarded(self, daemon: subprocess.Popen[bytes], builds: Sequence[Build]) -> None:
        cases: list[tuple[str, Command]] = []
        for build in set(builds):
            cases += [
                (f"process {daemon.pid}", [build / "shmq", "drain", self.queue]),
                (f"process {daemon.pid}", [build / "shmqd", "--queue", self.queue, "--", "true"]),
                (f"process {daemon.pid} consumes it", [build / "shmq", "rm", self.queue]),
            ]
        self.assert_refused(*cases)

    def start_stream(self, program: Command, tag: str) -> Producer:
        stream = self.start_producer(program, tag)
        tally = self.queue.with_name(tag)
        tally.touch()
        stream.tell(f"stream {tally}")
        return stream

    def accepted(self, stream: Producer) -> int:
        return self.queue.with_name(stream.tag).stat().st_size

    def wait_for_progress(self, streams: Sequence[Producer]) -> None:
        before = [self.accepted(stream) for stream in streams]

        def all_have_appended() -> bool:
            self.assertEqual([stream.tag for stream in streams if stream.process.poll() is not None], [], "ended")
            return all(self.accepted(stream) > count for stream, count in zip(streams, before))

        wait_until("every producer has appended", all_have_appended, 0.001)

    def assert_log_is_exact(self, tokens: Sequence[str], streams: Sequence[Producer]) -> None:
        lines = defaultdict(list)
        for line in self.log.read_text().splitlines():
            lines[line.partition(" ")[0]].append(line)
        self.assert_same(lines.pop("token", []), tokens, "the token")
        for stream in streams:
            found = lines.pop(stream.tag, [])
            # The kill may have come between an append and its tally.
            count = self.accepted(stream) + (len(found) > self.accepted(stream))
            self.assert_same(found, [f"{stream.tag} {number}" for number in range(count)], stream.tag)
        self.assertEqual(list(lines), [], "lines that nobody appended")
