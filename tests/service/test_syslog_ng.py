"""The syslog sink against syslog-ng: each of its two sources, with and without TLS."""

import os
from pathlib import Path

import certificates
import rig

# The make target unpacks the package there, since it cannot be installed beside rsyslog.
UNPACKED = Path(os.environ["SHMQ_TEST_SYSLOG_NG"])
LIBRARIES = UNPACKED / "usr/lib/syslog-ng"

# The start of each source, and the framing that it reads.
SYSLOG = ("syslog(", "octets")
NETWORK = ("network(flags(syslog-protocol)", "newline")


class SyslogNg(rig.SinkTest):
    def start(self, source: tuple[str, str], scheme: str, keys: str = "") -> rig.Producer:
        driver, framing = source
        folder, port = self.folder, rig.free_port()
        tls = ""
        if scheme == "tls":
            certificates.issue(folder)
            tls = f"""tls(key-file("{folder}/server.key") cert-file("{folder}/server.pem")
                ca-file("{folder}/authority.pem") peer-verify(required-trusted))"""
        row = r"${PRI}|${PROGRAM}|${PID}|${.SDATA.fields@32473.user}|${MESSAGE}\n"
        (folder / "syslog-ng.conf").write_text(f"""@version: current
            options {{ use-dns(no); dns-cache(no); }};
            log {{
                source {{ {driver} ip("127.0.0.1") port({port}) transport("{scheme}") {tls}); }};
                destination {{ file("{folder}/rows" template("{row}")); }};
                flags(flow-control);
            }};
        """)
        files = [f"--{name}={folder}/syslog-ng.{name}" for name in ("persist-file", "pidfile", "control")]
        options = ["-F", "--no-caps", f"--module-path={next(LIBRARIES.glob('[0-9]*'))}", *files]
        program = ["env", f"LD_LIBRARY_PATH={LIBRARIES}", UNPACKED / "usr/sbin/syslog-ng"]
        self.spawn("syslog-ng.log", *program, *options, "-f", folder / "syslog-ng.conf")
        listening = f"0100007F:{port:04X} 00000000:0000"
        rig.wait_until("syslog-ng listens", lambda: listening in Path("/proc/net/tcp").read_text())
        address = f"{scheme}://127.0.0.1:{port}"
        return self.start_daemon(f'type = "syslog"\naddress = "{address}"\nframing = "{framing}"\n{keys}')

    def assert_everything_arrives(self, producer: rig.Producer) -> None:
        producer.ask("awkward")
        producer.append(5_000)
        path = self.folder / "rows"
        rig.wait_until("syslog-ng has the last record", lambda: path.exists() and "|4999\n" in path.read_text())
        trace, large, crowded, *numbers = path.read_text().splitlines()
        escaped = r"Traceback:\n  File a.py\n\n<0>1 - - forged - - - x\nPRIORITY=0\n\x1b[2J\x00\xff end"
        self.assertEqual(trace, f"11|web|{producer.pid}|ann|{escaped}")
        self.assertRegex(large, r"\|x{7000,}\[cut\]$")
        self.assertRegex(crowded, r"\[\d+ fields cut\]$")
        self.assertTrue(numbers == [f"14|web|{producer.pid}||{number}" for number in range(5_000)])

    def test_the_syslog_source_reads_counted_octets(self) -> None:
        self.assert_everything_arrives(self.start(SYSLOG, "tcp"))

    def test_the_network_source_reads_lines(self) -> None:
        self.assert_everything_arrives(self.start(NETWORK, "tcp"))

    def test_the_syslog_source_reads_counted_octets_over_mutual_tls(self) -> None:
        self.assert_everything_arrives(self.start(SYSLOG, "tls", certificates.sink_keys()))

    def test_the_network_source_reads_lines_over_mutual_tls(self) -> None:
        self.assert_everything_arrives(self.start(NETWORK, "tls", certificates.sink_keys()))

    def test_records_wait_when_a_client_certificate_is_missing(self) -> None:
        self.start(SYSLOG, "tls", certificates.sink_keys(client=None)).append(10)
        self.wait_for_daemon_to_say("`cert_file`")
        self.assertEqual(self.pending(), 10)
