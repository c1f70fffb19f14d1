"""The package, the unit and the journald sink, under real systemd."""

import json
import os
import re
import shutil
import tempfile
import unittest
from datetime import datetime
from pathlib import Path
from typing import Any

import rig
from cgroups import tidy_cgroups
from machine import Machine, bootstrap

CONFIG = "/etc/shmq/shmqd.toml"
QUEUE = "default"
RECORDS = 50_000
NETWORK_QUEUE = '[queue.net]\n[[queue.net.sink]]\ntype = "syslog"\naddress = "udp://localhost"\n'
SYSLOG_SOCKET = "/run/systemd/journal/syslog"
IN_RSYSLOGS_PLACE = f"""[queue.{QUEUE}]
input = [{{ type = "syslog", address = "{SYSLOG_SOCKET}" }}, {{ type = "syslog", address = "/run/shmq/own.sock" }}]
sink = [{{ type = "file", path = "/var/log/shmq/syslog" }}]
"""


class Service(unittest.TestCase):
    """Every test finds the service running as installed, and leaves it so."""

    machine: Machine
    root: Path

    @classmethod
    def setUpClass(cls) -> None:
        assert os.geteuid() == 0, "booting a container needs root"
        folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.root = folder / "root"
        bootstrap(cls.root)
        shutil.copy(rig.DEB, cls.root / "opt/shmq.deb")
        shutil.copy(rig.PRODUCER, cls.root / "opt/producer")
        cls.enterClassContext(tidy_cgroups())
        cls.machine = Machine(cls.root, folder / "console")
        cls.addClassCleanup(rig.stop, cls.machine.nspawn)
        cls.machine.wait_for_boot()
        cls.machine.run("dpkg -i /opt/shmq.deb; useradd -U -G shmq member; useradd -U stranger")

    def producer(self, tag: str) -> rig.Producer:
        producer = rig.Producer(self.machine.command(f"exec /opt/producer {QUEUE} {tag}", "member"))
        self.addCleanup(producer.close)
        return producer

    def unit(self, name: str) -> str:
        return self.machine.run(f"systemctl show shmqd --value -p {name}")

    def pending(self) -> int:
        return json.loads(self.machine.run(f"shmq stat {QUEUE} --json"))["pending"]

    def journal(self, query: str) -> list[str]:
        """What journalctl shows once the queue is empty and journald has read its socket."""
        rig.wait_until("the queue is empty", lambda: self.pending() == 0, 0.2)
        return self.machine.run(f"journalctl --sync; journalctl --quiet --all {query}").splitlines()

    def assert_journal_has_all(self, tag: str, producer: rig.Producer, may_repeat: bool = False) -> None:
        numbers = [int(line) for line in self.journal(f"-t {tag} -o cat")]
        print(f"{len(set(numbers))} of {producer.total}, {len(numbers)} entries", end=" ", flush=True)
        self.assertTrue((list(dict.fromkeys(numbers)) if may_repeat else numbers) == list(range(producer.total)))

    def disturb(self, tag: str, script: str) -> rig.Producer:
        """Runs `script` with a backlog in the queue and the producer appending."""
        producer = self.producer(tag)
        producer.append(RECORDS // 2)
        with producer.busy():
            self.machine.run(script)
        producer.append(max(RECORDS - producer.total, 1))
        return producer

    def add_to_config(self, text: str) -> None:
        config = self.root / CONFIG[1:]
        original = config.read_text()
        self.addCleanup(self.machine.run, "systemctl reload shmqd")
        self.addCleanup(config.write_text, original)
        config.write_text(original + text)

    def test_installing_starts_and_enables_the_service_under_its_own_user(self) -> None:
        self.assertEqual([self.unit("ActiveState"), self.unit("UnitFileState")], ["active", "enabled"])
        self.assertEqual(self.machine.run(f"stat -c %U /proc/{self.unit('MainPID')}"), "shmqd")
        self.assertEqual(self.machine.run("systemd-analyze verify --man=no shmqd.service 2>&1; dpkg --verify shmq"), "")

    def test_the_package_has_every_kind_of_file(self) -> None:
        files = self.machine.run("dpkg --listfiles shmq")
        programs = ["bin/shmq", "bin/shmqd", "completions/shmq", "vendor-completions/_shmq"]
        libraries = ["libshmq.so", "libshmq.a", "libshmq-syslog.so", "pkgconfig/shmq.pc", "include/shmq.h"]
        for end in [*programs, *libraries, "man1/shmq.1.gz", "man8/shmqd.8.gz", "man3/shmq_open.3.gz", "copyright"]:
            self.assertIn(f"/{end}\n", files + "\n")
        self.assertIn(CONFIG, self.machine.run("dpkg-query -W -f '${Conffiles}' shmq"))

    def test_a_member_reads_the_history_after_a_restart_and_a_stranger_cannot(self) -> None:
        self.machine.run(f"echo last words | shmq send {QUEUE} --tag remembered --level debug")
        self.assertEqual(self.journal("-t remembered -o cat"), ["last words"])
        self.machine.run("systemctl restart shmqd")
        self.assertEqual(self.machine.run(f"shmq logs {QUEUE} --tag remembered --format raw", "member"), "last words")
        self.assertIn("denied", self.machine.run(f"shmq logs /run/shmq/{QUEUE}.history 2>&1 || true", "stranger"))

    def test_another_users_producer_that_is_killed_is_reported(self) -> None:
        producer = rig.Producer(self.machine.command(f"exec /opt/producer {QUEUE} doomed", "member"))
        self.addCleanup(producer.process.communicate)
        producer.append(1)
        self.assertEqual(self.journal("-t doomed -o cat"), ["0"])
        self.machine.run(f"kill -KILL {producer.pid}")
        rig.wait_until("it is reported", lambda: self.journal("-t doomed -p err -o cat") == ["killed by SIGKILL"], 0.2)

    def test_the_exposure_is_two_at_most(self) -> None:
        found = re.search(r"level for shmqd.service: (\S+)", self.machine.run("systemd-analyze security shmqd"))
        assert found
        print(found[1], end=" ", flush=True)
        self.assertLessEqual(float(found[1]), 2.0)

    def test_the_sandbox_is_in_force_and_lets_a_sink_use_the_network(self) -> None:
        daemon = self.unit("MainPID")
        status = self.machine.run(f"cat /proc/{daemon}/status")
        self.assertTrue("NoNewPrivs:\t1" in status and "CapBnd:\t0000000000000000" in status, status)
        self.assertIn("ro", self.machine.run(f"findmnt --task {daemon} -n -o VFS-OPTIONS /").split(","))
        self.add_to_config(NETWORK_QUEUE)
        self.machine.run("echo 127.0.0.1 localhost > /etc/hosts; systemctl restart shmqd; echo x | shmq send net")
        # Nothing listens in the container, so a refusal shows that the name was found and a datagram left.
        rig.wait_until("the port refuses", lambda: "Connection refused" in self.machine.run("shmq stat net"), 0.2)

    def test_a_sandboxed_service_produces_as_the_manual_says(self) -> None:
        unit = "-p DynamicUser=yes -p SupplementaryGroups=shmq -p ReadWritePaths=/run/shmq"
        self.machine.run(f"systemd-run --wait {unit} shmq run {QUEUE} --tag unit -- echo hello")
        self.assertEqual(self.journal("-t unit -o cat"), ["hello"])

    def test_only_members_of_the_group_open_the_queue(self) -> None:
        self.machine.run(f"echo hello | shmq send {QUEUE} --tag access", "member")
        for script in (f"/opt/producer {QUEUE} access", f"echo hello | shmq send {QUEUE}", f"shmq peek {QUEUE}"):
            refused = self.machine.attempt(script, "stranger")
            self.assertEqual(refused.returncode, 1)
            self.assertIn("permission denied", refused.stderr.lower())
        self.assertEqual(self.journal("-t access -o cat"), ["hello"])
        self.assertNotEqual(self.machine.attempt(f"rm -f /run/shmq/{QUEUE}", "member").returncode, 0)
        self.assertNotEqual(self.machine.attempt("ls /var/log/shmq", "member").returncode, 0)

    def test_other_users_still_have_queues_of_their_own(self) -> None:
        script = "shmq create mine; echo private | shmq send mine; shmq drain mine --format raw; shmq rm mine >&2"
        self.assertEqual(self.machine.run(script, "stranger").splitlines()[-1], "private")

    def test_the_journal_shows_every_record_of_an_unprivileged_program(self) -> None:
        # A limit that no amount of free disk space stretches to this many records.
        limit = self.root / "etc/systemd/journald.conf.d/limit.conf"
        limit.parent.mkdir()
        limit.write_text("[Journal]\nRateLimitBurst=1000\n")
        self.machine.run("systemctl restart systemd-journald")
        producer = self.producer("plain")
        producer.append(RECORDS)
        self.assert_journal_has_all("plain", producer)

    def test_a_restart_loses_and_repeats_nothing(self) -> None:
        self.assert_journal_has_all("restart", self.disturb("restart", "systemctl restart shmqd"))

    def test_a_sigkill_loses_nothing(self) -> None:
        killed = self.unit("MainPID")
        producer = self.disturb("kill", "systemctl kill --signal=KILL shmqd")
        self.assert_journal_has_all("kill", producer, may_repeat=True)
        self.assertNotIn(self.unit("MainPID"), (killed, "0"))

    def test_an_upgrade_loses_and_repeats_nothing(self) -> None:
        old = self.unit("MainPID")
        self.assert_journal_has_all("upgrade", self.disturb("upgrade", "dpkg -i /opt/shmq.deb"))
        self.assertNotIn(self.unit("MainPID"), (old, "0"))

    def test_a_restart_of_journald_loses_nothing(self) -> None:
        self.assert_journal_has_all("journald", self.disturb("journald", "systemctl restart systemd-journald"))

    def test_a_reload_adds_a_queue_and_loses_nothing(self) -> None:
        daemon = self.unit("MainPID")
        self.add_to_config(
            '[queue.extra]\ngroup = "shmq"\n[[queue.extra.sink]]\ntype = "file"\npath = "/var/log/shmq/extra.log"\n'
        )
        self.assert_journal_has_all("reload", self.disturb("reload", "systemctl reload shmqd"))
        rig.wait_until("the new queue exists", lambda: "extra" in self.machine.run("ls /run/shmq"))
        self.machine.run("echo to the file | shmq send extra", "member")
        log = self.root / "var/log/shmq/extra.log"
        rig.wait_until("the file has the record", lambda: log.exists() and "to the file" in log.read_text())
        self.assertEqual(self.unit("MainPID"), daemon)

    def test_the_sandbox_lets_a_file_input_follow_a_rotation_and_a_socket_have_its_group(self) -> None:
        self.machine.run("echo 0 >/var/log/app.log")
        self.addCleanup(self.machine.run, "rm /var/log/app.log*")
        self.add_to_config(
            f'[[queue.{QUEUE}.input]]\ntype = "file"\npaths = "/var/log/app.log"\n'
            f'[[queue.{QUEUE}.input]]\ntype = "syslog"\naddress = "/run/shmq/group.sock"\ngroup = "shmq"\n'
        )
        self.machine.run("systemctl reload shmqd")
        rig.wait_until("the first line has come", lambda: self.journal("-t app.log -o cat"), 0.2)
        self.assertEqual(self.machine.run("stat -c '%a %G' /run/shmq/group.sock"), "660 shmq")
        self.machine.run("cd /var/log; systemctl stop shmqd; echo 1 >>app.log; mv app.log app.log.1; echo 2 >app.log")
        self.machine.run("systemctl start shmqd")
        rig.wait_until("all lines have come", lambda: len(self.journal("-t app.log -o cat")) >= 3, 0.2)
        self.assertEqual(self.journal("-t app.log -o cat"), ["0", "1", "2"])

    def test_a_reload_of_a_bad_file_fails_and_the_service_goes_on(self) -> None:
        daemon = self.unit("MainPID")
        self.add_to_config("colour = 3\n")
        self.assertNotEqual(self.machine.attempt("systemctl reload shmqd").returncode, 0)
        producer = self.producer("unchanged")
        producer.append(10)
        self.assert_journal_has_all("unchanged", producer)
        self.assertEqual(self.unit("MainPID"), daemon)

    def test_the_backlog_survives_a_stop_and_a_removal_of_the_package(self) -> None:
        self.addCleanup(self.machine.run, "systemctl start shmqd")
        self.machine.run("systemctl stop shmqd")
        self.assertEqual(self.unit("Result"), "success")
        producer = self.producer("backlog")
        producer.append(1000)
        self.assertEqual(self.pending(), 1000)
        self.machine.run(f"dpkg --purge shmq; test ! -e {CONFIG}; dpkg -i /opt/shmq.deb")
        self.assert_journal_has_all("backlog", producer)

    def test_the_socket_unit_takes_rsyslogs_place_as_the_manual_says(self) -> None:
        unit, config, log = "shmqd-syslog.socket", self.root / CONFIG[1:], self.root / "var/log/shmq/syslog"
        self.assertEqual(self.machine.attempt(f"systemctl is-enabled {unit}").stdout.strip(), "disabled")
        self.assertEqual(self.machine.run(f"systemd-analyze verify --man=no {unit} 2>&1"), "")
        folder = "/run/systemd/journald.conf.d"
        restart = "systemctl restart systemd-journald shmqd"
        self.addCleanup(self.machine.run, f"systemctl disable --now {unit}; rm -r {folder}; {restart}")
        self.addCleanup(config.write_text, config.read_text())
        config.write_text(IN_RSYSLOGS_PLACE)
        self.machine.run(rf"mkdir {folder}; printf '[Journal]\nForwardToSyslog=yes\n' > {folder}/forward.conf")
        self.machine.run(f"systemctl stop shmqd; systemctl enable --now {unit}; {restart}")

        self.machine.run("logger -t by-journald -p err one; logger -u /run/shmq/own.sock -t direct two", "member")
        self.machine.run("systemctl stop shmqd; logger -t meanwhile three; systemctl start shmqd")
        uid = self.machine.run("id -u member")
        for line in (r"ERROR +by-journald\[\d+\]: one ", rf"direct\[\d+\]: two .*uid={uid}", r"meanwhile.*: three "):
            rig.wait_until(line, lambda line=line: log.exists() and bool(re.search(line, log.read_text())), 0.1)
        config.write_text(IN_RSYSLOGS_PLACE.replace("sink = [", 'sink = [{ type = "syslog" }, '))
        self.assertIn("would feed", self.machine.attempt(f"shmqd --config {CONFIG} --check").stderr)

    def test_the_watchdog_spares_an_idle_daemon_and_replaces_a_frozen_one(self) -> None:
        folder = "/run/systemd/system/shmqd.service.d"
        restart = "systemctl daemon-reload; systemctl restart shmqd"
        self.addCleanup(self.machine.run, f"rm -r {folder}; {restart}")
        settings = r"[Service]\nWatchdogSec=4s\nWatchdogSignal=SIGKILL\n"
        self.machine.run(f"mkdir {folder}; printf '{settings}' > {folder}/quick.conf; {restart}")
        daemon, beyond = self.unit("MainPID"), int(self.unit("ActiveEnterTimestampMonotonic")) + 5_000_000
        rig.wait_until("it outlives the limit", lambda: int(self.unit("WatchdogTimestampMonotonic")) > beyond, 0.5)
        self.assertEqual(self.unit("MainPID"), daemon)
        self.machine.run("systemctl kill --signal=STOP shmqd")
        rig.wait_until("systemd replaces it", lambda: self.unit("MainPID") not in (daemon, "0"), 0.5)

    def test_awkward_content_arrives_whole_and_forges_nothing(self) -> None:
        producer = self.producer("awkward")
        producer.ask("awkward")
        entries: list[dict[str, Any]] = [json.loads(line) for line in self.journal("-t awkward -o json")]
        trace, large, crowded = entries
        self.assertEqual((bytes(trace["MESSAGE"]), bytes(trace["A_B"])), (rig.TRACE, rig.VALUE))
        names = ["PRIORITY", "F_PRIORITY", "USER", "SYSLOG_PID", "SHMQ_QUEUE", "_SYSTEMD_UNIT"]
        self.assertEqual([trace[name] for name in names], ["3", "0", "ann", str(producer.pid), QUEUE, "shmqd.service"])
        delay = int(trace["__REALTIME_TIMESTAMP"]) / 1e6 - datetime.fromisoformat(trace["SYSLOG_TIMESTAMP"]).timestamp()
        self.assertTrue(-1 < delay < rig.PATIENCE)
        self.assertTrue(large["MESSAGE"] == "x" * rig.LARGE)
        self.assertEqual((len(crowded["KEY"]), crowded["SHMQ_FIELDS_CUT"]), (1000, "1000"))
