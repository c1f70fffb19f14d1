"""The pods of deploy/kubernetes, with the configurations that their manifests hold."""

import base64
import json
import tomllib
from pathlib import Path

import collectors
import node
import rig
from processes import wait_until

SECRET = "correct-horse-battery"


class PodCase(rig.Case):
    manifest: dict[str, dict]

    def variable(self, container: dict, name: str) -> str:
        return next(variable["value"] for variable in container["env"] if variable["name"] == name)

    def assert_time_to_stop(self, pod: node.Pod, seconds_for_application: int) -> None:
        stop_timeout = tomllib.loads(self.manifest["ConfigMap"]["data"]["shmqd.toml"])["stop_timeout"]
        needed = seconds_for_application + int(stop_timeout.removesuffix("s")) + 10
        self.assertLessEqual(needed, pod.spec["terminationGracePeriodSeconds"])

    def assert_outage_fails_no_probe(self, shmqd: node.Container) -> None:
        port = shmqd.spec["ports"][0]["containerPort"]
        wait_until("the sink fails", lambda: rig.get(port, "/healthz")[0] == 503)
        self.assertEqual(shmqd.failing_probes(), [])
        told = rig.get(port, "/healthz")[1] + rig.get(port, "/metrics")[1] + shmqd.log.read_text()
        self.assertNotIn(SECRET, told)


class Sidecar(PodCase):
    manifest = node.read_manifest("sidecar.yaml")

    def setUp(self) -> None:
        super().setUp()
        (sidecar,) = self.manifest["Deployment"]["spec"]["template"]["spec"]["initContainers"]
        self.assertEqual(sidecar["restartPolicy"], "Always")
        self.collector = collectors.Otlp(self, self.variable(sidecar, "COLLECTOR"), f"Bearer {SECRET}")
        trust = node.bind(self.collector.authority, "/etc/ssl/certs/ca-certificates.crt")
        host = node.Node(self, [self.collector.hosts, trust])
        self.pod = node.Pod(host, self.manifest, "app-1", {"token": f"{SECRET}\n"})
        self.shmqd = self.pod.start("shmqd")

    def log(self, lines: list[str]) -> None:
        """Runs `shmq send` as the application."""
        queue = self.variable(self.pod.spec["containers"][0], "SHMQ_QUEUE")
        application = self.pod.start("app", "shmq", "send", queue, "--parse", "auto", lines=lines)
        self.assertEqual(application.wait(), 0, application.log.read_text())

    def test_records_arrive_with_the_pods_labels_and_no_password(self) -> None:
        self.log([json.dumps({"message": "signed in", "user": "ann", "password": "hunter2"})])
        wait_until("the record has arrived", lambda: self.collector.records)
        (record,) = self.collector.records
        expected = {"message": "signed in", "user": "ann", "namespace": "default", "pod": "app-1", "node": node.NAME}
        self.assertEqual({key: record.get(key) for key in expected}, expected)
        self.assertNotIn("hunter2", str(record))

    def test_an_outage_fails_no_probe_and_a_stop_delivers_its_backlog(self) -> None:
        self.assert_time_to_stop(self.pod, seconds_for_application=30)
        self.collector.is_up = False
        self.log(rig.numbered(1000))
        self.assert_outage_fails_no_probe(self.shmqd)

        self.shmqd.signal("KILL")
        self.shmqd.wait()
        self.log(rig.numbered(1000, start=1000))
        shmqd = self.pod.start("shmqd")
        shmqd.signal("TERM")
        refusals = self.collector.refusals
        wait_until("the stop has tried twice", lambda: self.collector.refusals >= refusals + 2)
        self.collector.is_up = True
        self.assertEqual(shmqd.wait(), 0)
        self.assertEqual([record["message"] for record in self.collector.records], rig.numbered(2000))


class DaemonSet(PodCase):
    manifest = node.read_manifest("daemonset.yaml")
    TIME = "2026-03-04T05:06:07.123456789Z"

    def setUp(self) -> None:
        super().setUp()
        (container,) = self.manifest["DaemonSet"]["spec"]["template"]["spec"]["containers"]
        credentials = base64.b64encode(f"shmqd:{SECRET}".encode()).decode()
        self.collector = collectors.OpenSearch(self, self.variable(container, "OPENSEARCH"), f"Basic {credentials}")
        self.node = node.Node(self, [self.collector.hosts])
        self.web = self.node.root / "var/log/pods/shop_web-5d9c_0b7e6a52-3c1f-4d0e-9a41-7f2b8c6d5e10/nginx/0.log"

    def new_pod(self, name: str) -> node.Pod:
        secret = {"password": f"{SECRET}\n", "ca.crt": self.collector.authority.read_text()}
        return node.Pod(self.node, self.manifest, name, secret)

    def log(self, file: Path, lines: list[str]) -> None:
        """Appends as a runtime does, with the strictest modes that one gives."""
        file.parent.mkdir(0o700, parents=True, exist_ok=True)
        file.touch(0o600)
        with file.open("a") as output:
            output.writelines(f"{self.TIME} stdout F {line}\n" for line in lines)

    def stored(self, count: int) -> list[dict]:
        wait_until(f"{count} records are stored", lambda: len(self.collector.records) >= count)
        return self.collector.records

    def test_lines_arrive_with_their_origin_and_time_but_not_its_own(self) -> None:
        pod = self.new_pod("shmqd-a")
        self.log(pod.logs / "shmqd/0.log", ["its own line"])
        self.log(self.web, [json.dumps({"message": "signed in", "user": "ann", "password": "hunter2"})])
        shmqd = pod.start("shmqd")
        self.stored(1)
        self.log(self.web.parents[1] / "late/0.log", ["from a new container"])
        self.stored(2)
        shmqd.signal("TERM")
        self.assertEqual(shmqd.wait(), 0)

        self.assertEqual(
            [record["message"] for record in self.collector.records], ["signed in", "from a new container"]
        )
        record = self.collector.records[0]
        expected = {"user": "ann", "namespace": "shop", "pod": "web-5d9c", "container": "nginx", "node": node.NAME}
        self.assertEqual({key: record["fields"].get(key) for key in expected}, expected)
        self.assertEqual((record["_index"], record["@timestamp"][:23]), ("logs-2026.03.04", self.TIME[:23]))
        self.assertNotIn("hunter2", str(record))

    def test_an_outage_fails_no_probe_and_later_pods_deliver_each_line_once(self) -> None:
        self.collector.is_up = False
        self.log(self.web, rig.numbered(1000))
        pod = self.new_pod("shmqd-a")
        self.assert_time_to_stop(pod, seconds_for_application=0)
        shmqd = pod.start("shmqd")
        self.assert_outage_fails_no_probe(shmqd)

        # The next pod has another host name, and must send again under the same ids what was stored without an answer.
        self.collector.loses_answers, self.collector.is_up = True, True
        self.stored(1)
        shmqd.signal("KILL")
        shmqd.wait()
        self.collector.loses_answers = False
        self.web.rename(self.web.with_name("0.log.20260304-050607"))
        self.log(self.web, rig.numbered(1000, start=1000))
        shmqd = self.new_pod("shmqd-b").start("shmqd")
        self.stored(2000)
        shmqd.signal("TERM")
        self.assertEqual(shmqd.wait(), 0)

        self.node.reboot()
        self.log(self.web, rig.numbered(1000, start=2000))
        shmqd = self.new_pod("shmqd-c").start("shmqd")
        wait_until("the last line is stored", lambda: self.collector.records[-1]["message"] == "line 2999")
        shmqd.signal("TERM")
        self.assertEqual(shmqd.wait(), 0)
        self.assertEqual([record["message"] for record in self.collector.records], rig.numbered(3000))
