"""The opensearch sink against one real node, which all these tests share."""

import json
import random
import time
import unittest
from typing import Any

from cluster import Cluster, Node
from gate import Gate
from host import Host, assert_stored_once, queue_table
from processes import wait_until

# A method, a path and a body.
Request = tuple[str, str, object]

node: Node


def setUpModule() -> None:
    global node
    (node,) = unittest.enterModuleContext(Cluster(1)).nodes


def host_for(test: unittest.TestCase, index: str) -> Host:
    return Host(test, {"app": queue_table("app", [node.url], index)})


def send_json(host: Host, *objects: dict[str, Any]) -> None:
    host.send_bytes("app", "".join(json.dumps(line) + "\n" for line in objects).encode(), "--parse", "json")
    host.wait_until_delivered()


class ExactlyOnce(unittest.TestCase):
    def setUp(self) -> None:
        self.gate = self.enterContext(Gate(node.url))

    def kill_in_doubt(self, host: Host, index: str) -> None:
        """Kills shmqd when the node has stored records of each queue, and shmqd has not heard of it."""

        def stored() -> list[int]:
            return [node.count(index, {"term": {"shmq.queue.keyword": queue}}) for queue in host.queues]

        def has_each_more(before: list[int]) -> bool:
            try:
                return all(now > then for now, then in zip(stored(), before, strict=True))
            except OSError:
                # An index cannot be searched while it is being made.
                return False

        host.wait_until_delivered()
        before = stored()
        self.gate.is_losing_answers = True
        host.send_to_all(100)
        wait_until("each queue has more", lambda: has_each_more(before))
        host.kill()
        # These must not change the ids of the records in doubt.
        host.send_to_all(100)
        conflicts, self.gate.is_losing_answers = self.gate.conflicts, False
        host.start()
        wait_until("all come again", lambda: self.gate.conflicts >= conflicts + len(host.queues))

    def test_each_record_is_found_once_after_kills_of_shmqd_and_of_the_node(self) -> None:
        tables = {
            name: queue_table(name, [self.gate.url], "once-%Y.%m.%d", order, has_spool)
            for order in ("clock", "ticket")
            for name, has_spool in ((order, False), (f"{order}_spooled", True))
        }
        host, pauses = Host(self, tables), random.Random(1)

        def kill_at_random(kills: int) -> None:
            for _ in range(kills):
                host.send_to_all(200)
                time.sleep(pauses.uniform(0, 0.15))
                host.kill()
                host.start()

        for _ in range(3):
            self.kill_in_doubt(host, "once-*")
        kill_at_random(10)
        host.send_to_all(1000)
        node.kill()
        node.start()
        kill_at_random(3)
        node.wait_for_health("yellow")
        kill_at_random(5)
        assert_stored_once(self, node, "once-*", [host])

    def test_a_data_stream_is_made_and_has_each_record_once_across_a_rollover(self) -> None:
        node.ask("PUT", "/_index_template/stream", {"index_patterns": ["stream"], "data_stream": {}})
        host = Host(self, {"app": queue_table("app", [self.gate.url], "stream", has_spool=True)})
        self.kill_in_doubt(host, "stream")
        host.wait_until_delivered()
        node.ask("POST", "/stream/_rollover")
        self.kill_in_doubt(host, "stream")
        assert_stored_once(self, node, "stream", [host])
        (stream,) = node.ask("GET", "/_data_stream/stream")["data_streams"]
        self.assertEqual([node.count(index["index_name"]) for index in stream["indices"]], [200, 200])


class Documents(unittest.TestCase):
    def test_a_field_of_any_type_is_found_under_its_name(self) -> None:
        host = host_for(self, "types")
        values = [200, 0.5, "ok", True, None, {"code": 7}, {}, [1, "x", {"y": 2}], 1e300, 2**70, "2026-01-02", ""]
        keys = ["v.code", "v.code.deep", "", " ", ".", "a..b.", "_id", "@timestamp", "k" * 60_000]
        send_json(host, *({"msg": "m", "v": value} for value in values), *({"msg": "m", key: "x"} for key in keys))
        documents = list(node.documents("types"))
        self.assertEqual([document["message"] for document in documents], ["m"] * (len(values) + len(keys)))
        for query, count in [
            ({"match": {"fields.v": "ok"}}, 1),
            ({"term": {"fields.v.keyword": "200"}}, 1),
            ({"term": {"fields.v.keyword": str(2**70)}}, 1),
            ({"exists": {"field": "fields.v_code"}}, 2),
            ({"range": {"numbers.v": {"gt": 0.4, "lt": 0.6}}}, 1),
        ]:
            self.assertEqual(node.count("types", query), count, query)

    def test_a_first_value_that_is_a_date_costs_no_later_record(self) -> None:
        host = host_for(self, "dates")
        first = {"msg": "2026-01-02T03:04:05Z", "until": "2026-01-02"}
        host.send_bytes("app", json.dumps(first).encode(), "--parse", "json", "--tag", "2026/01/02")
        send_json(host, {"msg": "later", "until": "never", "user": "ann"})
        found = {document["message"]: document["fields"] for document in node.documents("dates")}
        self.assertEqual(found, {f"{first['msg']} ": {"until": "2026-01-02"}, "later until=never": {"user": "ann"}})

    def test_more_keys_than_an_index_takes_cost_no_record(self) -> None:
        host = host_for(self, "keys")
        send_json(host, *({"msg": "m", **{f"k{n}_{k}": f"value{n}" for k in range(100)}} for n in range(8)))
        self.assertIn("Limit of total fields [1000]", host.said())
        for number in range(8):
            self.assertEqual(node.count("keys", {"multi_match": {"query": f"value{number}"}}), 1)

    def test_huge_values_and_any_bytes_are_stored(self) -> None:
        host = host_for(self, "bytes")
        # The second is six times as long in JSON, and so beyond the node's limit of 2 MiB for a request.
        host.send_bytes("app", b"a\xff\x00b\n" + b"\x01" * 900_000 + b"\n")
        send_json(host, {"msg": "m", "v": "x" * 900_000})
        short, cut, whole = sorted(node.documents("bytes"), key=lambda document: document["@timestamp"])
        self.assertEqual(short["message"], "a\\xff\0b")
        self.assertTrue(cut["message"].endswith("\x01[cut]") and len(cut["message"]) > 150_000)
        self.assertTrue(whole["fields"]["v"] == "x" * 900_000)

    def test_a_report_of_loss_is_stored(self) -> None:
        host = host_for(self, "loss")
        host.kill()
        host.send_bytes("app", (b"x" * 100_000 + b"\n") * 100, "--when-full", "drop", check=False)
        host.start()
        host.send("app", ["after"])
        host.wait_until_delivered()
        documents = list(node.documents("loss"))
        dropped = [document["shmq"]["count"] for document in documents if document["shmq"].get("event") == "dropped"]
        self.assertTrue(dropped)
        self.assertEqual(len(documents) - len(dropped) + sum(dropped), 101)


class Refusals(unittest.TestCase):
    def test_a_record_that_fits_the_mapping_in_no_form_is_rejected_alone(self) -> None:
        node.ask("PUT", "/addresses", {"mappings": {"properties": {"message": {"type": "ip"}}}})
        host = host_for(self, "addresses")
        host.send("app", ["192.0.2.1", "no address", "192.0.2.2"])
        host.wait_until_delivered()
        self.assertEqual(sorted(found["message"] for found in node.documents("addresses")), ["192.0.2.1", "192.0.2.2"])
        self.assertEqual([host.sink("app")[figure] for figure in ("delivered", "rejected")], [2, 1])

    def test_records_wait_for_each_fault_of_the_set_up_to_be_mended(self) -> None:
        def in_cluster(key: str, value: object) -> list[Request]:
            return [("PUT", "/_cluster/settings", {"transient": {key: setting}}) for setting in (value, None)]

        def in_index(key: str, value: object) -> list[Request]:
            return [("PUT", "/faults/_settings", {key: setting}) for setting in (value, None)]

        def check(host: Host, words: str, cause: Request, mend: Request) -> None:
            node.ask(*cause)
            try:
                host.send("app", [words])
                host.wait_for_message(words)
            finally:
                node.ask(*mend)
            host.wait_until_delivered()

        # These two are met only when an index is to be made.
        hosts = [host_for(self, "faults-other"), host_for(self, "faults")]
        check(hosts[0], "index_not_found_exception", *in_cluster("action.auto_create_index", False))
        check(hosts[1], "shards open", *in_cluster("cluster.max_shards_per_node", 1))
        for words, requests in {
            "cluster read-only": in_cluster("cluster.blocks.read_only", True),
            "index write": in_index("index.blocks.write", True),
            "pipeline with id [none]": in_index("index.default_pipeline", "none"),
            "index_closed_exception": [("POST", "/faults/_close", None), ("POST", "/faults/_open", None)],
        }.items():
            check(hosts[1], words, *requests)
        assert_stored_once(self, node, "faults*", hosts)
