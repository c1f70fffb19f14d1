"""A minimal Debian system, booted with systemd in a container that has no network."""

import os
import platform
import subprocess
from pathlib import Path

import rig


def bootstrap(root: Path) -> None:
    """Installs this machine's release into `root`, from the mirror that its apt uses."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    query = ["apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)"]
    mirrors = rig.run(*query, f"Release: {release}", "Component: main", "Identifier: Packages").split()
    assert mirrors, f"apt has no source for {release}"
    rig.run("/usr/sbin/debootstrap", "--variant=minbase", "--include=systemd,dbus", release, root, mirrors[0])


class Machine:
    def __init__(self, root: Path, console: Path) -> None:
        options = ["--boot", "--register=no", "--keep-unit", "--private-network", "--link-journal=no"]
        with open(console, "wb") as out:
            self.nspawn = subprocess.Popen(
                ["systemd-nspawn", *options, "--kill-signal=SIGRTMIN+4", "--directory", root],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
            )
        self.console = console
        self.init = ""

    def wait_for_boot(self) -> None:
        rig.wait_until("the container's systemd answers", self.find_init)
        rig.wait_until("the container has booted", self.has_booted, 0.2)

    def find_init(self) -> bool:
        assert self.nspawn.poll() is None, self.console.read_text()
        for child in Path(f"/proc/{self.nspawn.pid}/task/{self.nspawn.pid}/children").read_text().split():
            has_booted = os.path.exists(f"/proc/{child}/root/run/systemd/private")
            if has_booted and Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                self.init = child
        return bool(self.init)

    def has_booted(self) -> bool:
        return self.attempt("systemctl is-system-running").stdout.strip() in ("running", "degraded")

    def command(self, script: str, user: str = "root") -> list[str]:
        """The command that runs a shell script inside, with nothing of our environment."""
        enter = ["nsenter", "--all", "--target", self.init, "/usr/bin/env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"]
        return [*enter, "setpriv", "--reuid", user, "--regid", user, "--init-groups", "sh", "-ec", script]

    def run(self, script: str, user: str = "root") -> str:
        return rig.run(*self.command(script, user)).strip()

    def attempt(self, script: str, user: str = "root") -> subprocess.CompletedProcess[str]:
        """Runs a script that may fail."""
        command = self.command(script, user)
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, check=False, capture_output=True, text=True, timeout=rig.PATIENCE
        )
