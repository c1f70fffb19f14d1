"""The image under podman, with the commands of docs/containers.md."""

import json
import subprocess
import tarfile
from collections.abc import Iterable

import rig
from processes import PATIENCE, run, wait_until

PORT = 9464
USER = 65532


class Image(rig.Case):
    def setUp(self) -> None:
        super().setUp()
        folders = [f"--{option}={self.folder / option}" for option in ("root", "runroot", "tmpdir")]
        plain = ["--storage-driver=vfs", "--cgroup-manager=cgroupfs", "--events-backend=none", "--runtime=runc"]
        self.podman = ["podman", *folders, *plain]
        self.addCleanup(run, *self.podman, "rm", "--all", "--force", "--volumes", "--time=0")
        self.image = run(*self.podman, "load", "--quiet", "--input", rig.IMAGE_ARCHIVE).split()[-1]

    def container(
        self, name: str, options: list[str], *arguments: str, lines: Iterable[str] = ()
    ) -> subprocess.Popen[bytes]:
        """Runs the image with a read-only root and no capabilities, within the test's own network, group and limits."""
        confined = ["--read-only", "--read-only-tmpfs=false", "--cap-drop=all", "--security-opt=no-new-privileges"]
        ours = [
            "--network=host",
            "--cgroups=no-conmon",
            "--cgroup-parent=.",
            "--ulimit=nofile=1024",
            "--ulimit=nproc=1024",
        ]
        command = [
            *self.podman,
            "run",
            "--interactive",
            f"--name={name}",
            *confined,
            *ours,
            *options,
            self.image,
            *arguments,
        ]
        return self.start(name, *command, lines=lines)

    def output(self, name: str) -> str:
        return (self.folder / name).read_text()

    def messages(self, name: str) -> list[str]:
        return [json.loads(line)["message"] for line in self.output(name).splitlines() if line.startswith("{")]

    def start_daemon(self, options: list[str], *arguments: str) -> subprocess.Popen[bytes]:
        daemon = self.container("daemon", options, *arguments)
        wait_until("shmqd is up", lambda: daemon.poll() is not None or rig.get(PORT, "/livez")[0] == 200)
        self.assertIsNone(daemon.poll(), self.output("daemon"))
        return daemon

    def send(self, options: list[str], lines: list[str]) -> int:
        """Appends from a second container, as another user."""
        options = ["--rm", "--user=1000:1000", "--entrypoint=shmq", *options]
        return self.container("sender", options, "send", "default", lines=lines).wait(PATIENCE)

    def test_it_holds_two_programs_and_the_authorities(self) -> None:
        with tarfile.open(rig.IMAGE_ARCHIVE) as archive:
            (layer,) = json.load(archive.extractfile("manifest.json"))[0]["Layers"]
            with tarfile.open(fileobj=archive.extractfile(layer)) as files:
                programs = {file.name for file in files if file.isfile() and file.mode & 0o111}
                authorities = files.extractfile("etc/ssl/certs/ca-certificates.crt").read()
        self.assertEqual(programs, {"usr/bin/shmq", "usr/bin/shmqd"})
        self.assertGreater(authorities.count(b"BEGIN CERTIFICATE"), 50)

    def test_by_default_it_prints_what_another_container_appends(self) -> None:
        self.start_daemon([])
        self.assertEqual(run(*self.podman, "top", "daemon", "huser", "pid").split()[2:], [str(USER), "1"])
        self.assertNotEqual(self.send(["--volumes-from=daemon"], ["from outside the group"]), 0)
        self.assertRegex(self.output("sender"), "(?i)permission")
        self.assertEqual(
            self.send(["--volumes-from=daemon", f"--group-add={USER}"], ["hello"]), 0, self.output("sender")
        )

        wait_until("it is printed", lambda: self.messages("daemon") == ["hello"])
        self.assertEqual(rig.get(PORT, "/healthz")[0], 200)
        self.assertIn('shmq_appended_records_total{queue="default"} 1\n', rig.get(PORT, "/metrics")[1])
        wait_until(
            "it is in the history", lambda: "hello" in run(*self.podman, "exec", "daemon", "shmq", "logs", "default")
        )

    def test_a_stop_delivers_the_backlog_of_a_shared_folder(self) -> None:
        queues = self.folder / "queues"
        queues.mkdir()
        self.tmpfs(queues, f"uid={USER},gid={USER},mode=755")
        shared = [f"--mount=type=bind,src={queues},dst=/run/shmq"]
        daemon = self.start_daemon(shared)
        run(*self.podman, "kill", "--signal=STOP", "daemon")
        self.assertEqual(self.send([*shared, f"--group-add={USER}"], rig.numbered(20_000)), 0, self.output("sender"))
        self.assertEqual(self.messages("daemon"), [])
        run(*self.podman, "kill", "--signal=TERM", "daemon")
        run(*self.podman, "kill", "--signal=CONT", "daemon")
        self.assertEqual(daemon.wait(PATIENCE), 0)
        self.assertEqual(self.messages("daemon"), rig.numbered(20_000))

    def test_a_spool_in_the_state_volume_outlives_the_container(self) -> None:
        configuration = self.folder / "shmqd.toml"
        sink = '{ type = "file", path = "/out/app.log", format = "raw", spool = "1MiB" }'
        configuration.write_text(f'metrics = "0.0.0.0:{PORT}"\nstop_timeout = "0s"\nqueue.default.sink = [{sink}]\n')
        configuration.chmod(0o644)
        options = ["--rm", "--volume=state:/var/lib/shmq", f"--volume={configuration}:/etc/shmq/shmqd.toml:ro"]
        daemon = self.start_daemon(options, "--config", "/etc/shmq/shmqd.toml")
        self.assertEqual(self.send(["--volumes-from=daemon", f"--group-add={USER}"], rig.numbered(100)), 0)
        wait_until("the sink fails for want of /out", lambda: rig.get(PORT, "/healthz")[0] == 503)
        run(*self.podman, "stop", "daemon")
        self.assertEqual(daemon.wait(PATIENCE), 0)

        out = self.folder / "out"
        out.mkdir()
        out.chmod(0o777)
        self.start_daemon([*options, f"--volume={out}:/out"], "--config", "/etc/shmq/shmqd.toml")
        log = out / "app.log"
        wait_until("all is written", lambda: log.exists() and log.read_text().splitlines() == rig.numbered(100))

    def test_its_programs_capture_a_command(self) -> None:
        wrapper = self.container("wrapper", [], "--capture", "--format", "json", "--", "shmq", "--version")
        self.assertEqual(wrapper.wait(PATIENCE), 0, self.output("wrapper"))
        self.assertRegex("\n".join(self.messages("wrapper")), r"^shmq \d")
