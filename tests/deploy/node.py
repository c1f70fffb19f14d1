"""Stands in for a kubelet: runs a manifest's containers under runc, with their users, volumes, variables and limits.

It applies no seccomp profile, and the containers share the test's network.
"""

import json
import os
import re
import shutil
import subprocess
import tarfile
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import rig
import yaml
from processes import PATIENCE, run, wait_until

NAME = "node-7"


def read_manifest(name: str) -> dict[str, dict]:
    """The objects of a file in deploy/kubernetes, by kind."""
    text = (rig.SOURCE / "deploy/kubernetes" / name).read_text()
    return {document["kind"]: document for document in yaml.safe_load_all(text)}


def in_bytes(quantity: str) -> int:
    return int(quantity.removesuffix("Mi")) << 20


def bind(source: Path | str, destination: str, writable: bool = False) -> dict:
    return {"source": str(source), "destination": destination, "options": ["rbind", "rw" if writable else "ro"]}


def unpack_image(root: Path) -> list[dict]:
    """Fills `root` with the image, and gives the mounts that it needs: without an image, those of the debug build."""
    if not rig.IMAGE_ARCHIVE:
        libraries = [bind(folder, folder) for folder in ("/lib", "/lib64") if os.path.exists(folder)]
        return libraries + [bind(rig.PROGRAMS / name, f"/usr/bin/{name}") for name in ("shmq", "shmqd")]
    with tarfile.open(rig.IMAGE_ARCHIVE) as archive:
        for layer in json.load(archive.extractfile("manifest.json"))[0]["Layers"]:
            subprocess.run(
                ["tar", "-x", "--numeric-owner", "-C", root], input=archive.extractfile(layer).read(), check=True
            )
    return []


def image_setting(instruction: str) -> str:
    return re.search(rf"^{instruction} (.*)", (rig.SOURCE / "Dockerfile").read_text(), re.MULTILINE)[1]


class Node:
    def __init__(self, test: rig.Case, mounts: list[dict]) -> None:
        """Every container gets the `mounts`, besides its own."""
        self.test = test
        self.runc = ["runc", "--root", str(test.folder / "runc")]
        self.image = test.folder / "image"
        self.image.mkdir(0o755)
        self.mounts = unpack_image(self.image) + mounts
        self.root = test.folder / "node"
        (self.root / "run").mkdir(parents=True)
        test.tmpfs(self.root / "run", "mode=755")

    def reboot(self) -> None:
        for folder in (self.root / "run").iterdir():
            shutil.rmtree(folder)


@dataclass
class Container:
    node: Node
    spec: dict
    id: str
    process: subprocess.Popen[bytes]
    log: Path

    def passes(self, probe: str) -> bool:
        self.node.test.assertIsNone(self.process.poll(), f"{self.spec['name']} has ended:\n{self.log.read_text()}")
        request = self.spec[probe]["httpGet"]
        return 200 <= rig.get(request["port"], request["path"])[0] < 400

    def failing_probes(self) -> list[str]:
        return [key for key in self.spec if key.endswith("Probe") and not self.passes(key)]

    def signal(self, name: str) -> None:
        run(*self.node.runc, "kill", self.id, name)

    def wait(self) -> int:
        return self.process.wait(PATIENCE)


class Pod:
    def __init__(self, node: Node, manifest: dict[str, dict], name: str, secret: dict[str, str]) -> None:
        workload = manifest.get("DaemonSet") or manifest["Deployment"]
        namespace = workload["metadata"].get("namespace", "default")
        self.node, self.name, self.spec = node, name, workload["spec"]["template"]["spec"]
        self.downward = {"metadata.name": name, "metadata.namespace": namespace, "spec.nodeName": NAME}
        self.group = self.spec["securityContext"].get("fsGroup", 0)
        self.logs = node.root / f"var/log/pods/{namespace}_{name}_{uuid.uuid4()}"
        self.logs.mkdir(parents=True)
        self.volumes = {volume["name"]: self.make_volume(volume, manifest, secret) for volume in self.spec["volumes"]}

    def make_volume(self, volume: dict, manifest: dict[str, dict], secret: dict[str, str]) -> Path:
        if "hostPath" in volume:
            folder = self.node.root / volume["hostPath"]["path"].lstrip("/")
            if volume["hostPath"]["type"] == "DirectoryOrCreate":
                folder.mkdir(0o755, parents=True, exist_ok=True)
            return folder

        folder = self.node.test.folder / self.name / volume["name"]
        folder.mkdir(parents=True)
        files, mode = {}, 0o644
        if "configMap" in volume:
            self.node.test.assertEqual(volume["configMap"]["name"], manifest["ConfigMap"]["metadata"]["name"])
            files = manifest["ConfigMap"]["data"]
        elif "secret" in volume:
            files, mode = secret, volume["secret"]["defaultMode"]
        elif volume["emptyDir"].get("medium") == "Memory":
            self.node.test.tmpfs(folder, f"size={in_bytes(volume['emptyDir']['sizeLimit'])}")
        os.chown(folder, 0, self.group)
        folder.chmod(0o2777 if self.group else 0o777)
        for name, text in files.items():
            (folder / name).write_text(text)
            (folder / name).chmod(mode)
        return folder

    def runtime_spec(self, container: dict, command: list[str], id: str) -> dict:
        security = self.spec["securityContext"] | container["securityContext"]
        self.node.test.assertEqual(security["capabilities"], {"drop": ["ALL"]})
        image_user, image_group = map(int, image_setting("USER").split(":"))
        user = {"uid": security.get("runAsUser", image_user), "gid": security.get("runAsGroup", image_group)}
        variables = dict(pair.split("=") for pair in image_setting("ENV").split()) | {"HOSTNAME": self.name}
        for variable in container["env"]:
            value = variable.get("value") or self.downward[variable["valueFrom"]["fieldRef"]["fieldPath"]]
            variables[variable["name"]] = value
        volumes = [
            bind(self.volumes[mount["name"]], mount["mountPath"], writable=not mount.get("readOnly"))
            for mount in container["volumeMounts"]
        ]
        usual = [
            {"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
            {"destination": "/dev/shm", "type": "tmpfs", "source": "shm", "options": ["mode=1777", "size=64m"]},
        ]
        limit = container.get("resources", {}).get("limits", {}).get("memory")
        return {
            "ociVersion": "1.0.2",
            "hostname": self.name,
            "root": {"path": str(self.node.image), "readonly": security.get("readOnlyRootFilesystem", False)},
            "process": {
                "args": command,
                "cwd": "/",
                "env": [f"{name}={value}" for name, value in variables.items()],
                "user": user | {"additionalGids": [self.group] if self.group else []},
                "capabilities": {},
                "noNewPrivileges": not security["allowPrivilegeEscalation"],
            },
            "mounts": usual + self.node.mounts + volumes,
            "linux": {
                "namespaces": [{"type": kind} for kind in ("pid", "ipc", "uts", "mount")],
                "cgroupsPath": id,
                "resources": {"memory": {"limit": in_bytes(limit)}} if limit else {},
            },
        }

    def start(self, name: str, *command: str, lines: Iterable[str] = ()) -> Container:
        """Starts a container, with its own command or this one, and waits for its startup probe."""
        test, id = self.node.test, f"shmq-test-{uuid.uuid4()}"
        spec = next(
            spec for spec in self.spec.get("initContainers", []) + self.spec["containers"] if spec["name"] == name
        )
        arguments = list(command) or json.loads(image_setting("ENTRYPOINT")) + spec["args"]
        bundle = test.folder / id
        bundle.mkdir()
        (bundle / "config.json").write_text(json.dumps(self.runtime_spec(spec, arguments, id)))
        process = test.start(f"{id}/output", *self.node.runc, "run", "--bundle", bundle, id, lines=lines)
        test.addCleanup(run, *self.node.runc, "delete", "--force", id)
        container = Container(self.node, spec, id, process, bundle / "output")
        if "startupProbe" in spec:
            wait_until(f"{name} has started", lambda: container.passes("startupProbe"))
        return container
