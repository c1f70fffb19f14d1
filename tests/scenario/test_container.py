"""One queue for the host and a systemd-nspawn container, which has a boot id of its own."""

import subprocess
from pathlib import Path

from cgroups import tidy_cgroups
from mounts import mounted
from processes import PATIENCE, run
from promises import Scenario
from stage import BUILDS, NEW, Command, own_process

BOOT_ID = "/proc/sys/kernel/random/boot_id"


class Container(Scenario):
    # The containers would share their control groups.
    one_at_a_time = True

    def setUp(self) -> None:
        """Starts a container that borrows the host's /usr, and shares the queue's folder."""
        super().setUp()
        # systemd-nspawn leaves folders in /run.
        self.enterContext(mounted("tmpfs", Path("/run")))
        root = self.folder / "root"
        (root / "usr").mkdir(parents=True)
        for name in ("bin", "lib", "lib64"):
            (root / name).symlink_to(f"usr/{name}")
        options = ["--quiet", "--register=no", "--keep-unit", "--private-network", "--link-journal=no", "--pipe"]
        binds = ["--bind-ro=/usr", f"--bind-ro={BUILDS}", f"--bind={self.queue.parent}"]
        self.enterContext(tidy_cgroups())
        command = ["systemd-nspawn", *options, *binds, "--directory", root, "/bin/sh", "-c", "echo up; exec cat"]
        nspawn = self.start(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.addCleanup(nspawn.communicate, timeout=PATIENCE)
        assert nspawn.stdout
        self.assertEqual(nspawn.stdout.readline(), b"up\n")
        self.enter = ["nsenter", "--all", "--target", str(own_process(nspawn))]
        self.assertNotEqual(run(*self.enter, "cat", BOOT_ID), Path(BOOT_ID).read_text())
        self.inside: list[Command] = [[*self.enter, *program] for program in NEW.producers]

    def test_the_main_scenario(self) -> None:
        self.keep_promises([NEW.producers[0], self.inside[0], NEW.producers[1], self.inside[1]], [NEW])

    def test_hand_offs_keep_their_order_wherever_the_queue_is_made_and_drained(self) -> None:
        messages = [str(number) for number in range(20)]
        sides = {"host": [], "container": self.enter}
        for maker, at_maker in sides.items():
            for reader, at_reader in sides.items():
                with self.subTest(maker=maker, reader=reader):
                    self.queue = self.queue.with_name(f"{maker}-{reader}")
                    run(*at_maker, NEW / "shmq", "create", self.queue, "--size", "1MiB")
                    producers = [self.start_producer(program, "web") for program in (NEW.producers[0], self.inside[0])]
                    self.hand_off(producers, messages)
                    for command in ("peek", "drain"):
                        output = run(*at_reader, NEW / "shmq", command, self.queue, "--format", "raw")
                        self.assertEqual(output.split(), messages, command)

    def test_a_flooder_in_the_container_does_not_starve_the_host(self) -> None:
        # The daemon writes to a pipe, and so delivers no faster than this test reads.
        command = [NEW / "shmqd", "--queue", self.queue, "--size", "1MiB", "--format", "raw"]
        output = self.start_daemon(*command, stdout=subprocess.PIPE).stdout
        assert output
        flooder = self.start_producer(self.inside[0], "flood")
        quiet = self.start_producer(NEW.producers[0], "quiet")
        delivered = 0
        for turn in range(5):
            ahead = flooder.ask("flood")
            quiet.say(f"quiet {turn}")
            # The queue is kept full, and still nothing that came later gets out before the quiet record.
            while delivered < ahead:
                self.assertEqual(output.readline(), f"flood {delivered}\n".encode())
                delivered += 1
                if delivered % 1000 == 0:
                    flooder.ask("flood")
            self.assertEqual(output.readline(), f"quiet {turn}\n".encode())
