"""The main scenario on each kind of file system that a queue is likely to be put on."""

from pathlib import Path

from mounts import mounted
from processes import run
from promises import Scenario
from stage import NEW


class FileSystems(Scenario):
    def keep_promises_in(self, folder: Path) -> None:
        self.use_queue_in(folder)
        self.keep_promises(NEW.producers, [NEW])

    def mount_ext4(self) -> Path:
        image = self.folder / "image"
        run("mkfs.ext4", "-q", image, "256M")
        return self.enterContext(mounted("ext4", self.folder / "ext4", image, "loop"))

    def test_tmpfs(self) -> None:
        self.keep_promises_in(self.enterContext(mounted("tmpfs", self.folder / "tmpfs")))

    def test_ramfs(self) -> None:
        self.keep_promises_in(self.enterContext(mounted("ramfs", self.folder / "ramfs")))

    def test_ext4(self) -> None:
        self.keep_promises_in(self.mount_ext4())

    def test_overlayfs(self) -> None:
        disk = self.mount_ext4()
        layers = ["lowerdir", "upperdir", "workdir"]
        for layer in layers:
            (disk / layer).mkdir()
        options = ",".join(f"{layer}={disk / layer}" for layer in layers)
        self.keep_promises_in(self.enterContext(mounted("overlay", self.folder / "overlay", options=options)))
