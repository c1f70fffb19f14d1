"""The Prometheus rules: their unit tests, and that they speak of what a real shmqd serves."""

import re

import rig
import yaml
from processes import run, wait_until

RULES_FILE = rig.SOURCE / "deploy/prometheus/shmq.rules.yml"
TESTS_FILE = RULES_FILE.with_suffix(".test.yml")
RULES = [rule for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for rule in group["rules"]]
PORT = 9464
ADDED_BY_PROMETHEUS = {"job", "instance"}

CONFIGURATION = f"""
metrics = "127.0.0.1:{PORT}"
state_dir = "state"

[queue.app]
path = "./app"
size = "1MiB"
sink = [{{ type = "file", path = "app.log", spool = "1MiB" }}]
"""


def label_names(series: str) -> set[str]:
    return set(re.findall(r'(\w+)=~?"', series))


class Alerts(rig.Case):
    def served(self) -> dict[str, set[str]]:
        """The labels of each metric of a shmqd that has delivered a record of each severe level."""
        (self.folder / "shmqd.toml").write_text(CONFIGURATION)
        self.start("shmqd.log", rig.PROGRAMS / "shmqd", "--config", "shmqd.toml")
        wait_until("shmqd is up", lambda: rig.get(PORT, "/livez")[0] == 200)
        levels = re.search(r'level=~"(.*?)"', RULES_FILE.read_text())[1].split("|")
        for level in levels:
            run(rig.PROGRAMS / "shmq", "run", self.folder / "app", "--level", level, "--", "echo", "failed")
        counted = [f'shmq_level_delivered_records_total{{queue="app",level="{level}"}} 1' for level in levels]
        wait_until("they are counted", lambda: set(counted) <= set(rig.get(PORT, "/metrics")[1].splitlines()))
        series = re.findall(r"^(\w+)(\{.*\})", rig.get(PORT, "/metrics")[1], re.MULTILINE)
        return {name: label_names(labels) for name, labels in series}

    def test_promtool_passes_the_rules_and_their_tests(self) -> None:
        run("promtool", "check", "rules", "--lint-fatal", RULES_FILE)
        run("promtool", "test", "rules", TESTS_FILE)

    def test_each_alert_fires_in_a_unit_test_and_is_in_the_docs(self) -> None:
        names = {rule["alert"] for rule in RULES}
        self.assertEqual(set(re.findall(r'alertname="(\w+)"', TESTS_FILE.read_text())), names)
        self.assertEqual(set(re.findall(r"`(Shmq\w+)`", (rig.SOURCE / "docs/operations.md").read_text())), names)

    def test_shmqd_serves_every_metric_and_label_that_they_name(self) -> None:
        served = self.served()
        for rule in RULES:
            with self.subTest(rule["alert"]):
                metrics = re.findall(r"shmq_\w+", rule["expr"])
                self.assertTrue(metrics)
                labels = label_names(rule["expr"]) | set(re.findall(r"\$labels\.(\w+)", str(rule["annotations"])))
                for metric in metrics:
                    self.assertIn(metric, served.keys())
                    self.assertLessEqual(labels - ADDED_BY_PROMETHEUS, served[metric])
        for metric, labels in re.findall(r"series: '(shmq_\w+)(\{.*?\})", TESTS_FILE.read_text()):
            self.assertEqual(label_names(labels) - ADDED_BY_PROMETHEUS, served[metric], metric)
