"""Real collectors that go away for ten times the queue's size, and Prometheus looking on."""

import json
import socket
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

import rig
import test_otlp

QUEUE_BYTES = 256 << 10
# A record takes 24 bytes of the queue.
DURING_OUTAGE = 10 * QUEUE_BYTES // 24


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Outage(rig.SinkTest):
    start_store = test_otlp.Otlp.start_store

    def start_collectors(self) -> None:
        """rsyslog, and a collector that forwards to the store."""
        config = self.folder / "rsyslog.conf"
        config.write_text(f"""
            global(workDirectory="{self.folder}" net.enableDNS="off")
            main_queue(queue.size="1000000" queue.workerThreads="1" queue.timeoutShutdown="60000")
            module(load="imtcp")
            input(type="imtcp" address="127.0.0.1" port="{self.syslog_port}")
            template(name="row" type="string" string="%procid% %msg%\\n")
            if $inputname != "rsyslogd" then action(type="omfile" file="{self.folder}/rows" template="row")
        """)
        self.collectors = [
            self.spawn("rsyslog.log", "/usr/sbin/rsyslogd", "-n", "-iNONE", "-f", config),
            test_otlp.spawn_collector(self, self.otlp_port, self.store_port),
        ]
        rig.wait_until("both listen", lambda: is_listening(self.syslog_port) and is_listening(self.otlp_port))

    def start_shmqd(self) -> None:
        self.daemon = self.spawn("shmqd.log", rig.ROOT / "usr/bin/shmqd", "--config", self.folder / "shmqd.toml")
        rig.wait_until("the queue is served", lambda: self.queue.exists() and self.stat()["consumer"])

    def stat(self) -> Any:
        return json.loads(rig.run(rig.ROOT / "usr/bin/shmq", "stat", self.queue, "--json"))

    def at_rsyslog(self) -> list[str]:
        rows = self.folder / "rows"
        return rows.read_text().split("\n")[:-1] if rows.exists() else []

    def at_collector(self) -> set[int]:
        return {int(record.body.string_value) for _, record in list(test_otlp.Store.records)}

    def wait_for_all(self, total: int) -> None:
        rig.wait_until("rsyslog has all", lambda: len(set(self.at_rsyslog())) >= total, 0.3)
        rig.wait_until("the collector has all", lambda: len(self.at_collector()) >= total, 0.3)

    def query(self, port: int, expression: str) -> list[float]:
        if not is_listening(port):
            return []
        url = f"http://127.0.0.1:{port}/api/v1/query?query={urllib.parse.quote(expression)}"
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
                return sorted(float(row["value"][1]) for row in json.load(answer)["data"]["result"])
        except urllib.error.HTTPError:
            return []

    def start_prometheus(self, metrics_port: int) -> int:
        config, port = self.folder / "prometheus.yml", rig.free_port()
        scrape = {"job_name": "shmq", "static_configs": [{"targets": [f"127.0.0.1:{metrics_port}"]}]}
        config.write_text(json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": [scrape]}))
        options = [f"--config.file={config}", f"--storage.tsdb.path={self.folder}/series"]
        self.spawn("prometheus.log", "prometheus", *options, f"--web.listen-address=127.0.0.1:{port}")
        return port

    def test_spools_carry_both_collectors_over_an_outage_and_kills(self) -> None:
        self.syslog_port, self.otlp_port, metrics_port = (rig.free_port() for _ in range(3))
        self.store_port = self.start_store()
        log = self.folder / "app.log"
        Path(self.folder / "shmqd.toml").write_text(f"""
            state_dir = "state"
            metrics = "127.0.0.1:{metrics_port}"
            [queue.app]
            size = {QUEUE_BYTES}
            sink = [
                {{type = "syslog", address = "tcp://127.0.0.1:{self.syslog_port}", spool = "16MiB"}},
                {{type = "otlp", endpoint = "http://127.0.0.1:{self.otlp_port}", spool = "16MiB"}},
                {{type = "file", path = "{log}", format = "raw"}},
            ]
        """)
        self.start_collectors()
        self.start_shmqd()
        prometheus = self.start_prometheus(metrics_port)
        producer = rig.Producer([rig.PRODUCER, self.queue, "web"])
        self.addCleanup(producer.close)
        producer.append(1000)
        self.wait_for_all(1000)

        for collector in self.collectors:
            rig.stop(collector)
        for turn in range(DURING_OUTAGE // 4000 + 1):
            # The producer does not wait, so a queue that stood still would refuse it.
            producer.append(4000)
            if turn % 4 == 1:
                self.daemon.kill()
                self.daemon.wait()
                self.start_shmqd()
            rig.wait_until("the queue is drained", lambda: self.stat()["pending"] == 0, 0.01)
        total = producer.total
        self.assertTrue(log.read_text() == "".join(f"{number}\n" for number in range(total)))
        waiting = [0, total - 1000, total - 1000]
        rig.wait_until("Prometheus sees it", lambda: self.query(prometheus, "shmq_sink_backlog_records") == waiting)
        self.assertEqual(self.query(prometheus, "shmq_sink_up"), [0, 0, 1])

        self.start_collectors()
        self.wait_for_all(total)
        self.assertTrue(self.at_rsyslog() == [f"{producer.pid} {number}" for number in range(total)])
        self.assertTrue(self.at_collector() == set(range(total)))
        rig.wait_until("all is well", lambda: self.query(prometheus, "shmq_sink_up") == [1, 1, 1])
        figures = self.stat()
        self.assertEqual(figures["dropped"], 0)
        self.assertEqual([(sink["rejected"], sink["missed"]) for sink in figures["sinks"]], [(0, 0)] * 3)
