"""nginx, haproxy, PostgreSQL, a pino app and a Java program, unchanged, in one log and their errors in another."""

import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
from collections import Counter
from pathlib import Path

from processes import PATIENCE, run, stop, wait_until
from rig import SHMQ, SHMQD, Case

HERE = Path(__file__).resolve().parent
NODE_MODULES = Path(os.environ["SHMQ_TEST_NODE_MODULES"])
AS_NOBODY = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups")
ROUNDS = 40
SESSIONS = 3

SHMQD_CONFIG = """
log_level = "warning"

[[queue.app.input]]
type = "syslog"
address = "./syslog"

[[queue.app.sink]]
type = "file"
path = "all.log"
format = "json"

[[queue.app.sink]]
type = "file"
path = "errors.log"
format = "json"
level = "error"
"""

NGINX_CONFIG = """
daemon off;
user nobody nogroup;
worker_processes 3;
pid nginx.pid;
error_log syslog:server=unix:{folder}/syslog,tag=nginx_error warn;
events {{}}
http {{
    log_format plain "$pid $status $uri";
    access_log syslog:server=unix:{folder}/syslog,tag=nginx_access plain;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    server {{
        listen 127.0.0.1:{port} reuseport;
        root {folder};
        add_header Worker $pid always;
        location /fine {{ return 200; }}
        location /broken {{ return 500; }}
    }}
}}
"""

HAPROXY_CONFIG = """
global
    log {folder}/syslog local0
    maxconn 50
defaults
    mode http
    log global
    option httplog
    option httpclose
    option dontlognull
    option log-separate-errors
    timeout connect 1m
    timeout client 1m
    timeout server 1m
listen web
    bind 127.0.0.1:{port}
    server nginx 127.0.0.1:{nginx_port}
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def worker_that_serves(port: int, path: str) -> int:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    try:
        connection.request("GET", path)
        return int(connection.getresponse().headers["Worker"])
    finally:
        connection.close()


class OneLog(Case):
    maxDiff = None

    def tagged(self, tag: str) -> list[dict]:
        return [record for record in self.records("all.log") if record["tag"] == tag]

    def start_shmqd_with_pino(self) -> subprocess.Popen[bytes]:
        (self.folder / "shmqd.toml").write_text(SHMQD_CONFIG)
        (self.folder / "node_modules").symlink_to(NODE_MODULES)
        shutil.copy(HERE / "app.js", self.folder)
        capture = ("--capture", "--parse", "auto", "--tag", "pino")
        shmqd = self.start(SHMQD, "--config", "shmqd.toml", *capture, "--", "node", "app.js")
        wait_until("the pino app logs", lambda: self.tagged("pino"))
        return shmqd

    def start_collected(self, tag: str, *command: str | Path) -> subprocess.Popen[bytes]:
        return self.start(SHMQ, "run", "app", "--parse", "auto", "--multiline", "--tag", tag, "--", *command)

    def use_web_servers(self) -> tuple[list[tuple[int, str]], int]:
        """Returns nginx's worker and the path of each request, and haproxy's pid."""
        nginx_port = free_port()
        (self.folder / "nginx.conf").write_text(NGINX_CONFIG.format(folder=self.folder, port=nginx_port))
        nginx = self.start("nginx", "-p", self.folder, "-c", "nginx.conf", "-e", "nginx.log")
        wait_until("nginx listens", lambda: is_listening(nginx_port))
        port = free_port()
        config = HAPROXY_CONFIG.format(folder=self.folder, port=port, nginx_port=nginx_port)
        (self.folder / "haproxy.cfg").write_text(config)
        haproxy = self.start("haproxy", "-db", "-f", "haproxy.cfg")
        wait_until("haproxy listens", lambda: is_listening(port))

        requests = []

        def is_all_logged() -> bool:
            return all(len(self.tagged(tag)) >= len(requests) for tag in ("nginx_access", "haproxy"))

        for _ in range(ROUNDS):
            requests.extend((worker_that_serves(port, path), path) for path in ("/fine", "/missing", "/broken"))
            # Both drop what the socket has no room for, and the kernel may give it room for only ten.
            wait_until("all is logged", is_all_logged, 0.005)
        stop(haproxy)
        self.assertEqual(stop(nginx), 0)
        return requests, haproxy.pid

    def use_postgres(self) -> tuple[int, list[int]]:
        """Returns the pids of the server and of its sessions."""
        programs = max(Path("/usr/lib/postgresql").glob("*/bin/postgres")).parent
        data = self.folder / "postgres"
        data.mkdir()
        shutil.chown(data, "nobody")
        initdb = (programs / "initdb", "--no-sync", "--auth=trust", "--username=shop", data)
        self.assertEqual(self.start(*AS_NOBODY, *initdb, stdout=subprocess.DEVNULL).wait(PATIENCE), 0)
        server = (programs / "postgres", "-D", data, "-k", data, "-c", "listen_addresses=", "-c", "fsync=off")
        postgres = self.start_collected("postgres", *AS_NOBODY, *server)
        wait_until("PostgreSQL is ready", lambda: "ready to accept connections" in self.read("all.log"))

        statements = ("SELECT pg_backend_pid()", "DO $$BEGIN RAISE WARNING 'stock is low'; END$$", "SELECT 1/0", "")
        psql = (programs / "psql", "-XAtq", "-h", data, "-p", "5432", "-U", "shop", "-d", "postgres")
        sessions = [int(run(*psql, *(f"--command={text};" for text in statements))) for _ in range(SESSIONS)]
        server_pid = int(self.read("postgres/postmaster.pid").split()[0])
        self.assertEqual(stop(postgres), 0)
        return server_pid, sessions

    def check_nginx(self, requests: list[tuple[int, str]]) -> None:
        self.assertEqual(len({worker for worker, _ in requests}), 3)
        status = {"/fine": 200, "/missing": 404, "/broken": 500}
        found = Counter((record["pid"], record["level"], record["message"]) for record in self.tagged("nginx_access"))
        self.assertEqual(found, Counter((pid, "info", f"{pid} {status[path]} {path}") for pid, path in requests))
        errors = self.tagged("nginx_error")
        found = Counter((record["pid"], record["level"], '/missing" failed' in record["message"]) for record in errors)
        self.assertEqual(found, Counter((pid, "error", True) for pid, path in requests if path == "/missing"))

    def check_haproxy(self, pid: int) -> None:
        records = self.tagged("haproxy")
        found = Counter((each["pid"], each["level"], *re.findall(r'"GET (\S+)', each["message"])) for each in records)
        wanted = [(pid, "info", "/fine"), (pid, "info", "/missing"), (pid, "error", "/broken")]
        self.assertEqual(found, Counter(wanted * ROUNDS))

    def check_postgres(self, server: int, sessions: list[int]) -> None:
        records = self.tagged("postgres")
        for record in records:
            self.assertIn(f" [{record['pid']}] ", record["message"].splitlines()[0])
        ready = [(each["pid"], each["level"]) for each in records if "ready to accept" in each["message"]]
        self.assertEqual(ready, [(server, "info")])
        troubles = [record for record in records if record["level"] != "info"]
        wanted = [(pid, level) for pid in sessions for level in ("warning", "error")]
        self.assertEqual([(record["pid"], record["level"]) for record in troubles], wanted)
        for error in troubles[1::2]:
            self.assertRegex(error["message"], r"ERROR:  division by zero\n.*STATEMENT:  SELECT 1/0")

    def check_pino(self, pid: int) -> None:
        records = self.tagged("pino")
        wanted = [("debug", "configured"), *[("info", "order placed")] * 100, ("warning", "stock is low")]
        wanted += [("error", "payment failed"), ("info", "goodbye")]
        self.assertEqual([(record["level"], record["message"]) for record in records], wanted)
        self.assertEqual({record["pid"] for record in records}, {pid})
        orders = [(record["fields"]["order"], record["fields"]["paid"]) for record in records[1:101]]
        self.assertEqual(orders, [(number, True) for number in range(100)])

    def check_java(self) -> None:
        records = self.tagged("java")
        (pid,) = (int(record["message"][4:]) for record in records if record["message"].startswith("pid "))
        self.assertEqual({record["pid"] for record in records}, {pid})
        self.assertEqual(Counter(record["level"] for record in records), {"info": 21, "warning": 1, "error": 2})
        logged, uncaught = (record["message"] for record in records if record["level"] == "error")
        trace = r"java.lang.IllegalStateException: no amount\n\tat Shop.pay(?s:.*)\nCaused by: (?s:.*)\.\.\. 1 more"
        self.assertRegex(logged, f"SEVERE: payment failed\n{trace}")
        self.assertRegex(uncaught, f'^Exception in thread "main" {trace}')

    def test_five_programs_arrive_with_their_counts_levels_and_pids(self) -> None:
        self.folder.chmod(0o755)
        run("javac", "-J-XX:-UsePerfData", "-d", self.folder, HERE / "Shop.java")
        shmqd = self.start_shmqd_with_pino()
        node = int(run("pgrep", "--parent", str(shmqd.pid)))
        java = self.start_collected("java", "java", "-XX:-UsePerfData", "Shop")
        requests, haproxy = self.use_web_servers()
        postgres, sessions = self.use_postgres()
        self.assertEqual(java.wait(PATIENCE), 1)
        shmqd.send_signal(signal.SIGTERM)
        self.assertEqual(shmqd.wait(PATIENCE), 0)

        self.check_nginx(requests)
        self.check_haproxy(haproxy)
        self.check_postgres(postgres, sessions)
        self.check_pino(node)
        self.check_java()
        everything, errors = self.records("all.log"), self.records("errors.log")
        self.assertEqual(errors, [record for record in everything if record["level"] == "error"])
        wanted = {"nginx_error": ROUNDS, "haproxy": ROUNDS, "postgres": SESSIONS, "pino": 1, "java": 2}
        self.assertEqual(Counter(record["tag"] for record in errors), wanted)
        self.assertEqual({record["tag"] for record in everything}, {*wanted, "nginx_access"})
