"""The build backend: maturin's, which builds the extension, and then `shmq` and `shmqd` as the wheel's scripts.

They are the programs themselves and no wrappers, so they start at once and see every signal.
maturin's `--profile` and `--target` apply to them too. The setting `programs` names a folder that has them built.
"""

from __future__ import annotations

import argparse
import base64
import hashlib
import json
import shutil
import stat
import subprocess
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import maturin  # type: ignore[import-not-found, import-untyped, unused-ignore]

build_sdist = maturin.build_sdist
prepare_metadata_for_build_wheel = maturin.prepare_metadata_for_build_wheel
prepare_metadata_for_build_editable = maturin.prepare_metadata_for_build_editable


def get_requires_for_build_wheel(config_settings: Mapping[str, Any] | None = None) -> list[str]:
    """An installer asks this first. maturin's own would fetch a toolchain, which only the extension would get."""
    if shutil.which("cargo") is None:
        raise SystemExit("building shmq needs Rust, and cargo is not in PATH; install Rust, or install a wheel")
    return []


get_requires_for_build_editable = get_requires_for_build_sdist = get_requires_for_build_wheel


def build_wheel(
    wheel_directory: str, config_settings: Mapping[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    programs = _build_programs(config_settings)
    name: str = maturin.build_wheel(wheel_directory, config_settings, metadata_directory)
    _add_scripts(Path(wheel_directory, name), programs)
    return name


def build_editable(
    wheel_directory: str, config_settings: Mapping[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    programs = _build_programs(config_settings)
    name: str = maturin.build_editable(wheel_directory, config_settings, metadata_directory)
    _add_scripts(Path(wheel_directory, name), programs)
    return name


def _build_programs(config_settings: Mapping[str, Any] | None) -> list[Path]:
    if config_settings and "programs" in config_settings:
        return [Path(config_settings["programs"], name) for name in ("shmq", "shmqd")]
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--profile", default="release")
    parser.add_argument("--target")
    options, _ = parser.parse_known_args(maturin.get_maturin_pep517_args(config_settings))
    command = ["cargo", "build", "--locked", "-p", "shmq-cli", "-p", "shmq-daemon", "--profile", options.profile]
    if options.target:
        command += ["--target", options.target]
    built = subprocess.run([*command, "--message-format=json-render-diagnostics"], stdout=subprocess.PIPE, check=True)
    messages = map(json.loads, built.stdout.splitlines())
    return [Path(message["executable"]) for message in messages if message.get("executable")]


def _add_scripts(wheel: Path, programs: list[Path]) -> None:
    """Writes the wheel again with the programs, and with their lines in its RECORD."""
    with zipfile.ZipFile(wheel) as archive:
        files = [(entry, archive.read(entry)) for entry in archive.infolist()]
    record_entry, record = next(file for file in files if file[0].filename.endswith(".dist-info/RECORD"))
    scripts = record_entry.filename.replace(".dist-info/RECORD", ".data/scripts")
    with zipfile.ZipFile(wheel, "w") as archive:
        for program in sorted(programs):
            content = program.read_bytes()
            entry = zipfile.ZipInfo(f"{scripts}/{program.name}", record_entry.date_time)
            entry.external_attr = (stat.S_IFREG | 0o755) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
            digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
            record = f"{entry.filename},sha256={digest},{len(content)}\n".encode() + record
        for entry, content in files:
            archive.writestr(entry, record if entry is record_entry else content)
