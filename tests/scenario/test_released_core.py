"""Each release's own tests of shmq-core, compiled against this tree's crate."""

import json
import os
import tomllib
from pathlib import Path

from processes import run
from stage import NEW, Build, Stage, for_each_release

ROOT = Path(__file__).resolve().parents[2]


def crates() -> list[str]:
    """The flags that give rustc the new shmq-core and what its tests may use, as they are compiled already."""
    tree = ["tree", "--locked", "--manifest-path", ROOT / "shmq-core/Cargo.toml", "--all-features", "--depth", "1"]
    listed = run(os.environ.get("CARGO", "cargo"), *tree, "--edges", "normal,dev", "--prefix", "none")
    wanted = {(name.replace("-", "_"), version[1:]) for name, version, *_ in map(str.split, listed.splitlines())}
    libraries = {}
    for message in map(json.loads, (NEW / "artifacts.json").read_text().splitlines()):
        for file in message.get("filenames", []):
            name, version = message["target"]["name"], message["package_id"].replace("#", "@").rpartition("@")[2]
            if (name, version) in wanted and file.endswith(".rlib"):
                libraries[name] = Path(file)
    externs = [f"--extern={name}={file}" for name, file in libraries.items()]
    return [*externs, f"-Ldependency={libraries['libc'].parent}"]


class ReleasedCore(Stage):
    @for_each_release()
    def test_its_tests_pass(self, release: Build) -> None:
        package = release / "source/shmq-core"
        features = tomllib.loads((package / "Cargo.toml").read_text())["features"]
        flags = ["--edition=2024", "--test", "--cap-lints=allow", "-Cstrip=debuginfo", *crates()]
        flags += [f'--cfg=feature="{feature}"' for feature in features]
        roots = sorted([*package.glob("tests/*.rs"), *package.glob("tests/*/main.rs")])
        self.assertTrue(roots)
        for root in roots:
            with self.subTest(str(root.relative_to(package))):
                run("rustc", *flags, "-o", self.folder / "tests", root)
                # Many of them wait for a timer.
                self.assertRegex(run(self.folder / "tests", "--test-threads=8"), r"test result: ok\. [1-9]")
