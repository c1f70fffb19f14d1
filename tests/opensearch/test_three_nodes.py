"""Several hosts that ship to a cluster of three nodes, each of which is killed in turn."""

import random
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor

from cluster import Cluster
from host import Host, assert_stored_once, queue_table
from processes import wait_until


def log_and_kill(host: Host, seed: int, done: threading.Event) -> int:
    """Keeps `host` busy, and tells how often its shmqd was killed."""
    chance, kills = random.Random(seed), 0
    while not done.wait(chance.uniform(0, 0.4)):
        host.send_to_all(100)
        if chance.random() < 0.2:
            host.kill()
            host.start()
            kills += 1
    return kills


class ThreeNodes(unittest.TestCase):
    def wait_for_more(self, hosts: list[Host]) -> None:
        """Until every queue has delivered a record that is yet to be logged."""
        marks = [(host, queue, host.totals[queue]) for host in hosts for queue in host.queues]

        def is_past(host: Host, queue: str, mark: int) -> bool:
            sink = host.sink(queue)
            return sink and sink["state"] == "ok" and host.totals[queue] - sink["backlog"] > mark + 200

        for mark in marks:
            wait_until("records arrive", lambda mark=mark: is_past(*mark), 0.3)

    def test_each_record_is_found_once(self) -> None:
        nodes = self.enterContext(Cluster(3)).nodes
        nodes[0].ask("PUT", "/fleet", {"settings": {"number_of_shards": 3, "number_of_replicas": 1}})
        nodes[0].wait_for_health("green", 3)
        hosts = []
        # Each begins with another node. All have the same queues and messages, so only the ids tell them apart.
        for first in range(3):
            urls = [node.url for node in nodes[first:] + nodes[:first]]
            direct = queue_table("direct", urls, "fleet", "ticket" if first else "clock")
            spooled = queue_table("spooled", urls, "fleet", "clock" if first else "ticket", has_spool=True)
            hosts.append(Host(self, {"direct": direct, "spooled": spooled}))

        done = threading.Event()
        with ThreadPoolExecutor() as pool:
            loads = [pool.submit(log_and_kill, host, seed, done) for seed, host in enumerate(hosts)]
            try:
                for victim, survivor in zip(nodes, nodes[1:] + nodes[:1], strict=True):
                    self.wait_for_more(hosts)
                    victim.kill()
                    survivor.wait_for_health("yellow", 2)
                    self.wait_for_more(hosts)
                    victim.start()
                    victim.wait_for_health("green", 3)
            finally:
                done.set()
        kills = sum(load.result() for load in loads)

        assert_stored_once(self, nodes[0], "fleet", hosts)
        self.assertTrue(all("going on with" in host.said() for host in hosts))
        print(f"\n{nodes[0].count('fleet')} records, each once, through {kills} kills of shmqd and 3 of nodes")
