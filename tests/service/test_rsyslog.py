"""The syslog sink against rsyslog, over each transport."""

import itertools
import json
import re
import socket
import unittest
from datetime import UTC, datetime
from pathlib import Path

import certificates
import rig

PROPERTIES = ["pri", "programname", "procid", "structured-data", "msg"]


class Transport(rig.SinkTest):
    """What holds over every transport. A subclass gives the address and rsyslog's input."""

    address: str
    input: str
    # More lines for the sink's table.
    keys = ""

    def start_rsyslog(self) -> None:
        columns = "".join(f'property(outname="{name}" name="{name}" format="jsonf")\n' for name in PROPERTIES)
        config = self.folder / "rsyslog.conf"
        config.write_text(f"""
            global(workDirectory="{self.folder}" net.enableDNS="off")
            main_queue(queue.size="1000000" queue.workerThreads="1" queue.timeoutShutdown="60000")
            {self.input}
            template(name="row" type="list" option.jsonf="on") {{
                property(outname="time" name="timereported" dateformat="rfc3339" format="jsonf")
                {columns}
            }}
            if $inputname != "rsyslogd" then action(type="omfile" file="{self.folder}/rows" template="row")
        """)
        self.rsyslog = self.spawn("rsyslog.log", "/usr/sbin/rsyslogd", "-n", "-iNONE", "-f", config)
        rig.wait_until("rsyslog listens", self.is_listening)

    def is_listening(self) -> bool:
        scheme, _, port = self.address.partition("://127.0.0.1:")
        if not port:
            return Path(self.address).is_socket()
        sockets = Path("/proc/net", "udp" if scheme == "udp" else "tcp")
        return f"0100007F:{int(port):04X} 00000000:0000" in sockets.read_text()

    def start(self) -> rig.Producer:
        self.start_rsyslog()
        return self.start_daemon(f'type = "syslog"\naddress = "{self.address}"\nfacility = "local3"\n{self.keys}')

    def rows_through(self, last: int) -> list[dict[str, str]]:
        """All that rsyslog has written, once that includes message number `last`."""
        rows = self.folder / "rows"
        end = re.compile(rf'"msg":" ?{last}"}}\n')
        rig.wait_until(f"rsyslog has record {last}", lambda: rows.exists() and end.search(rows.read_text()), 0.2)
        return [json.loads(line) for line in rows.read_text().splitlines()]

    def test_every_record_arrives_in_order_with_its_origin(self) -> None:
        producer = self.start()
        before = datetime.now(UTC).replace(microsecond=0)
        producer.append(20_000)
        after = datetime.now(UTC)
        rows = self.rows_through(19_999)
        self.assertTrue([int(row["msg"]) for row in rows] == list(range(20_000)))
        self.assertEqual({(r["pri"], r["programname"], r["procid"]) for r in rows}, {("158", "web", str(producer.pid))})
        self.assertTrue(before <= datetime.fromisoformat(rows[0]["time"]) <= after, rows[0])

    def test_awkward_content_stays_one_record_and_a_cut_is_marked(self) -> None:
        producer = self.start()
        producer.ask("awkward")
        producer.append(1)
        trace, large, crowded, _ = self.rows_through(0)
        self.assertEqual((trace["pri"], trace["procid"]), ("155", str(producer.pid)))
        escaped = r"Traceback:\n  File a.py\n\n<0>1 - - forged - - - x\nPRIORITY=0\n\x1b[2J\x00\xff end"
        self.assertEqual(trace["msg"].strip()[: len(escaped)], escaped)
        self.assertRegex(trace["structured-data"] + trace["msg"], r'user="?ann\b')
        self.assertRegex(large["msg"], r"^ ?x{7000,}\[cut\]$")
        self.assertRegex(crowded["msg"], r"\[\d+ fields cut\]")

    def test_records_wait_while_rsyslog_is_stopped_under_load(self) -> None:
        producer = self.start()
        producer.append(1)
        self.rows_through(0)
        with producer.busy():
            rig.wait_until("records flow", lambda: (self.folder / "rows").read_bytes().count(b"\n") >= 5_000)
            rig.stop(self.rsyslog)
            self.wait_for_daemon_to_say(self.address)
        noticed = producer.total
        producer.append(10_000)
        self.assertGreaterEqual(self.pending(), 10_000)
        with producer.busy():
            self.start_rsyslog()
        numbers = [int(row["msg"]) for row in self.rows_through(producer.total - 1)]

        # With no acknowledgement, what rsyslog had not read when it stopped is gone: one gap at most.
        gaps = [(a, b) for a, b in itertools.pairwise(numbers) if b != a + 1]
        self.assertEqual(numbers[0], 0)
        self.assertLessEqual(len(gaps), 1, gaps)
        self.assertTrue(all(a < b <= noticed for a, b in gaps), gaps)
        print(f"{len(numbers)} of {producer.total} arrived", end=" ", flush=True)
        self.assertEqual(rig.stop(self.daemon), 0)


class Unix(Transport):
    def setUp(self) -> None:
        super().setUp()
        self.address = str(self.folder / "log")
        # By default rsyslog would put the time of arrival in the place of the record's own.
        self.input = f"""module(load="imuxsock" SysSock.Use="off")
            input(type="imuxsock" Socket="{self.address}" IgnoreTimestamp="off" UseSysTimeStamp="off")"""


class Udp(Transport):
    def setUp(self) -> None:
        super().setUp()
        port = rig.free_port(socket.SOCK_DGRAM)
        self.address = f"udp://127.0.0.1:{port}"
        # UDP has no flow control, so the buffer must hold the largest burst.
        self.input = f'module(load="imudp") input(type="imudp" address="127.0.0.1" port="{port}" rcvbufSize="256m")'


class Tcp(Transport):
    def setUp(self) -> None:
        super().setUp()
        port = rig.free_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self.input = f'module(load="imtcp") input(type="imtcp" address="127.0.0.1" port="{port}")'


class TcpLines(Tcp):
    keys = 'framing = "newline"'


class Tls(Transport):
    keys = certificates.sink_keys()

    def setUp(self) -> None:
        super().setUp()
        certificates.issue(self.folder)
        port = rig.free_port()
        self.address = f"tls://127.0.0.1:{port}"
        self.input = f"""global(defaultNetstreamDriverCAFile="{self.folder}/authority.pem"
                defaultNetstreamDriverCertFile="{self.folder}/server.pem"
                defaultNetstreamDriverKeyFile="{self.folder}/server.key")
            module(load="imtcp" streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="x509/certvalid")
            input(type="imtcp" address="127.0.0.1" port="{port}")"""

    def assert_turned_away(self, client: str | None) -> None:
        self.keys = certificates.sink_keys(client=client)
        self.start().append(10)
        self.wait_for_daemon_to_say("`cert_file`")
        self.assertEqual(self.pending(), 10)

    def test_records_wait_when_a_client_certificate_is_missing(self) -> None:
        self.assert_turned_away(None)

    def test_records_wait_when_the_client_certificate_is_not_trusted(self) -> None:
        certificates.self_signed(self.folder, "stranger")
        self.assert_turned_away("stranger")


def load_tests(loader: unittest.TestLoader, *_: object) -> unittest.TestSuite:
    return unittest.TestSuite(loader.loadTestsFromTestCase(case) for case in (Unix, Udp, Tcp, TcpLines, Tls))
