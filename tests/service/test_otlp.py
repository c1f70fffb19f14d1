"""The otlp sink against a real collector, and over TLS. OpenTelemetry's own classes decode."""

import gzip
import http.server
import importlib.resources
import socket
import ssl
import threading
import time
from typing import Any

from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.logs.v1.logs_pb2 import SEVERITY_NUMBER_ERROR, SEVERITY_NUMBER_INFO

import rig


def plain(value: Any) -> object:
    return getattr(value, value.WhichOneof("value"))


def mapping(attributes: Any) -> dict[str, object]:
    found = {pair.key: plain(pair.value) for pair in attributes}
    assert len(found) == len(attributes), "a key came twice"
    return found


class Store(http.server.BaseHTTPRequestHandler):
    """Keeps each record of a request, with its resource."""

    protocol_version = "HTTP/1.1"
    records: list[tuple[dict[str, object], Any]] = []

    def do_POST(self) -> None:
        body = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        for logs in ExportLogsServiceRequest.FromString(body).resource_logs:
            resource = mapping(logs.resource.attributes)
            self.records.extend((resource, record) for scope in logs.scope_logs for record in scope.log_records)
        self.send_response(200)
        self.send_header("Content-Type", "application/x-protobuf")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        """Keeps the test's output free of a line for each request."""


class Otlp(rig.SinkTest):
    def start_store(self, tls: ssl.SSLContext | None = None) -> int:
        Store.records.clear()
        server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Store)
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever).start()
        self.addCleanup(server.server_close)
        self.addCleanup(server.shutdown)
        return server.server_port

    def start_collector(self, port: int) -> None:
        agent = str(importlib.resources.files("rotel") / "rotel-agent")
        options = {
            "otlp-http-endpoint": f"127.0.0.1:{port}",
            "otlp-grpc-endpoint": f"127.0.0.1:{rig.free_port()}",
            "exporter": "otlp",
            "otlp-exporter-protocol": "http",
            "otlp-exporter-endpoint": f"http://127.0.0.1:{self.start_store()}",
        }
        self.spawn("rotel.log", agent, "start", *(f"--{name}={value}" for name, value in options.items()))

    def stored(self, count: int) -> list[tuple[dict[str, object], Any]]:
        rig.wait_until(f"{count} records are stored", lambda: len(Store.records) >= count)
        self.assertEqual(len(Store.records), count)
        return sorted(Store.records, key=lambda pair: pair[1].time_unix_nano)

    def test_a_collector_that_starts_late_accepts_every_record(self) -> None:
        port = rig.free_port()
        producer = self.start_daemon(f'type = "otlp"\nendpoint = "http://127.0.0.1:{port}"\nresource.site = "north"')
        before = time.time_ns()
        producer.append(20_000)
        after = time.time_ns()
        self.wait_for_daemon_to_say(f"127.0.0.1:{port}")
        self.assertEqual(self.pending(), 20_000)
        self.start_collector(port)

        records = self.stored(20_000)
        self.assertTrue(sorted(int(record.body.string_value) for _, record in records) == list(range(20_000)))
        resource, record = records[10_000]
        expected = {"service.name": "web", "process.pid": producer.pid, "host.name": socket.gethostname()}
        self.assertEqual(resource, expected | {"shmq.queue": "app", "site": "north"})
        self.assertEqual((record.severity_number, record.severity_text), (SEVERITY_NUMBER_INFO, "info"))
        self.assertTrue(before - 10**9 <= record.time_unix_nano <= after + 10**9)
        self.assertGreater(record.observed_time_unix_nano, record.time_unix_nano)

    def test_awkward_content_passes_a_collector_unchanged(self) -> None:
        port = rig.free_port()
        self.start_collector(port)
        self.start_daemon(f'type = "otlp"\nendpoint = "http://127.0.0.1:{port}"').ask("awkward")
        trace, large, crowded = (record for _, record in self.stored(3))
        self.assertEqual((plain(trace.body), trace.severity_number), (rig.TRACE, SEVERITY_NUMBER_ERROR))
        fields = mapping(trace.attributes)
        self.assertEqual((fields["user"], fields["priority"], fields["a\nb"]), ("ann", "0", rig.VALUE))
        self.assertTrue(plain(large.body) == "x" * rig.LARGE)
        self.assertEqual(len(mapping(crowded.attributes)), 2000 + 1)

    def certificate(self, name: str, *options: str) -> None:
        files = ["-keyout", f"{self.folder}/{name}.key", "-out", f"{self.folder}/{name}.pem"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        rig.run("openssl", "req", "-x509", "-subj", f"/CN={name}", *key, *files, *options)

    def start_tls_store(self, address: str) -> str:
        """A store whose certificate names `address`, and that asks for the client's. Gives the sink."""
        self.certificate("authority")
        signed = ["-CA", f"{self.folder}/authority.pem", "-CAkey", f"{self.folder}/authority.key"]
        for name in ("server", "client"):
            extensions = ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=IP:{address}"]
            self.certificate(name, *signed, *extensions)
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.folder / "authority.pem")
        tls.verify_mode = ssl.CERT_REQUIRED
        tls.load_cert_chain(self.folder / "server.pem", self.folder / "server.key")
        return f"""type = "otlp"
            endpoint = "https://127.0.0.1:{self.start_store(tls)}"
            cert_file = "{self.folder}/client.pem"
            key_file = "{self.folder}/client.key"
        """

    def test_records_pass_over_mutual_tls(self) -> None:
        sink = self.start_tls_store("127.0.0.1")
        self.start_daemon(f'{sink}ca_file = "{self.folder}/authority.pem"').append(1000)
        self.stored(1000)

    def assert_records_wait(self, sink: str, cause: str) -> None:
        self.start_daemon(sink).append(10)
        self.wait_for_daemon_to_say(cause)
        self.assertEqual((self.pending(), Store.records), (10, []))

    def test_records_wait_when_the_systems_authorities_do_not_know_the_server(self) -> None:
        self.assert_records_wait(self.start_tls_store("127.0.0.1"), "UnknownIssuer")

    def test_records_wait_when_the_certificate_is_for_another_name(self) -> None:
        sink = self.start_tls_store("127.0.0.2")
        self.assert_records_wait(f'{sink}ca_file = "{self.folder}/authority.pem"', "not valid for name")
