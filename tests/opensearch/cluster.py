"""OpenSearch nodes on the loopback interface, with their files in a private folder."""

import contextlib
import json
import os
import pwd
import shutil
import socket
import subprocess
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from processes import PATIENCE, wait_until

# The make target sets this to the conda environment that holds OpenSearch and Java.
INSTALLED = Path(os.environ["SHMQ_TEST_OPENSEARCH"])

# The launch script starts five other JVMs to work such options out. These favour a quick start.
JAVA_OPTIONS = [
    "-Xms512m",
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Dfile.encoding=UTF-8",
    "-Dlog4j2.disable.jmx=true",
    "-Dopensearch.distribution.type=tar",
    "--enable-native-access=ALL-UNNAMED",
]
LOG_TO_CONSOLE = """
appender.console.type = Console
appender.console.name = console
rootLogger.level = info
rootLogger.appenderRef.console.ref = console
"""
WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def ordinary_user() -> dict[str, Any]:
    """Arguments for `subprocess`. OpenSearch refuses to run as root."""
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []} if os.geteuid() == 0 else {}


def within_reach(folder: Path) -> Path:
    """The installation, or a copy in `folder` if the checkout is closed to the ordinary user."""
    if subprocess.run(["test", "-x", INSTALLED / "bin/java"], check=False, **ordinary_user()).returncode == 0:
        return INSTALLED
    return shutil.copytree(INSTALLED, folder / "installed", symlinks=True)


class Node:
    def __init__(self, home: Path, installed: Path, settings: dict[str, Any]) -> None:
        self.home, self.java = home, installed / "bin/java"
        self.url = f"http://127.0.0.1:{settings['http.port']}"
        self.process: subprocess.Popen[bytes] | None = None
        for name in ("config", "data", "logs", "modules", "plugins", "tmp", "bin"):
            (home / name).mkdir(parents=True)
        self.release = installed / "libexec/opensearch"
        (home / "lib").symlink_to(self.release / "lib")
        shutil.copytree(self.release / "modules/transport-netty4", home / "modules/transport-netty4")
        (home / "config/opensearch.yml").write_text("".join(f"{k}: {json.dumps(v)}\n" for k, v in settings.items()))
        (home / "config/log4j2.properties").write_text(LOG_TO_CONSOLE)
        if user := ordinary_user():
            for name in ("config", "data", "logs", "tmp"):
                os.chown(home / name, user["user"], user["group"])

    def start(self) -> None:
        paths = [f"-Dopensearch.path.home={self.home}", f"-Dopensearch.path.conf={self.home}/config"]
        paths.append(f"-Djava.io.tmpdir={self.home}/tmp")
        # OpenSearch 3 has an agent where 2 has Java's security manager.
        agent = self.release / "agent/opensearch-agent.jar"
        sandbox = f"-javaagent:{agent}" if agent.exists() else "-Djava.security.manager=allow"
        program = ["-cp", f"{self.release}/lib/*", "org.opensearch.bootstrap.OpenSearch"]
        with open(self.home / "output", "ab") as out:
            self.process = subprocess.Popen(
                [self.java, *JAVA_OPTIONS, *paths, sandbox, *program],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
                cwd=self.home,
                env={},
                **ordinary_user(),
            )

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def ask(self, method: str, path: str, body: object = None) -> Any:
        """The answer, which must be a success."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, {"Content-Type": "application/json"}, method=method)
        try:
            with WITHOUT_PROXY.open(request, timeout=PATIENCE) as answer:
                return json.load(answer)
        except urllib.error.HTTPError as error:
            with error:
                raise OSError(f"{method} {path}: {error.code} {error.read().decode()}") from None

    def wait_for_health(self, status: str, nodes: int = 1) -> None:
        def is_healthy() -> bool:
            assert self.process and self.process.poll() is None, (self.home / "output").read_text()[-4000:]
            try:
                return self.ask("GET", f"/_cluster/health?wait_for_status={status}&wait_for_nodes={nodes}&timeout=1s")
            except OSError:
                return False

        wait_until(f"{nodes} nodes are {status}", is_healthy, 0.2)

    def documents(self, index: str) -> Iterator[Any]:
        """All that a search finds."""
        self.ask("POST", f"/{index}/_refresh")
        page = self.ask("POST", f"/{index}/_search?scroll=1m", {"size": 10_000, "sort": ["_doc"]})
        while page["hits"]["hits"]:
            assert page["_shards"]["failed"] == 0 and not page["timed_out"], page["_shards"]
            yield from (hit["_source"] for hit in page["hits"]["hits"])
            page = self.ask("POST", "/_search/scroll", {"scroll": "1m", "scroll_id": page["_scroll_id"]})

    def count(self, index: str, query: object = None) -> int:
        self.ask("POST", f"/{index}/_refresh?ignore_unavailable=true")
        return self.ask("POST", f"/{index}/_count?ignore_unavailable=true", query and {"query": query})["count"]


class Cluster(contextlib.ExitStack):
    """Its nodes run for as long as a `with` block lasts."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.nodes: list[Node] = []

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            folder.chmod(0o755)
            installed, ports = within_reach(folder), free_ports(2 * self.size)
            names = [f"node{number}" for number in range(self.size)]
            for name, http, transport in zip(names, ports[: self.size], ports[self.size :], strict=True):
                settings = {
                    "node.name": name,
                    "network.host": "127.0.0.1",
                    "http.port": http,
                    "transport.port": transport,
                    "discovery.seed_hosts": [f"127.0.0.1:{port}" for port in ports[self.size :]],
                    "cluster.initial_cluster_manager_nodes": names,
                    "cluster.routing.allocation.disk.threshold_enabled": False,
                    "http.max_content_length": "2mb",
                }
                self.nodes.append(Node(folder / name, installed, settings))
                stack.callback(self.nodes[-1].kill)
                self.nodes[-1].start()
            for node in self.nodes:
                node.wait_for_health("green", self.size)
            self.push(stack.pop_all())
        return self
