"""The otlp sink against a real collector, and over TLS. OpenTelemetry's own classes decode."""

import ctypes
import gzip
import http.server
import importlib.resources
import socket
import ssl
import subprocess
import threading
import time
from pathlib import Path
from typing import Any, ClassVar

import certificates
import rig
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.logs.v1.logs_pb2 import SEVERITY_NUMBER_ERROR, SEVERITY_NUMBER_INFO


def plain(value: Any) -> object:
    return getattr(value, value.WhichOneof("value"))


def mapping(attributes: Any) -> dict[str, object]:
    found = {pair.key: plain(pair.value) for pair in attributes}
    assert len(found) == len(attributes), "a key came twice"
    return found


class Field(ctypes.Structure):
    """`shmq_field_t`."""

    _fields_ = (
        ("key", ctypes.c_char_p),
        ("key_length", ctypes.c_size_t),
        ("value", ctypes.c_char_p),
        ("value_length", ctypes.c_size_t),
    )


def append_with_fields(path: Path, fields: dict[bytes, bytes]) -> None:
    """Appends one record through the package's library."""
    library = ctypes.CDLL(str(next(rig.ROOT.rglob("libshmq.so.0"))))
    queue, info, size = ctypes.c_void_p(), 6, ctypes.c_size_t
    array = (Field * len(fields))(*(Field(key, len(key), value, len(value)) for key, value in fields.items()))
    assert library.shmq_open(bytes(path), b"web", ctypes.byref(queue)) == 0
    assert library.shmq_log_fields(queue, info, b"m", size(1), array, size(len(fields))) == 0
    library.shmq_close(queue)


class Store(http.server.BaseHTTPRequestHandler):
    """Keeps each record of a request, with its resource."""

    protocol_version = "HTTP/1.1"
    records: ClassVar[list[tuple[dict[str, object], Any]]] = []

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


def spawn_collector(test: rig.SinkTest, port: int, store_port: int) -> subprocess.Popen[bytes]:
    """A real collector, which forwards what it gets to the store."""
    agent = str(importlib.resources.files("rotel") / "rotel-agent")
    options = {
        "otlp-http-endpoint": f"127.0.0.1:{port}",
        "otlp-grpc-endpoint": f"127.0.0.1:{rig.free_port()}",
        "exporter": "otlp",
        "otlp-exporter-protocol": "http",
        "otlp-exporter-endpoint": f"http://127.0.0.1:{store_port}",
    }
    return test.spawn("rotel.log", agent, "start", *(f"--{name}={value}" for name, value in options.items()))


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
        spawn_collector(self, port, self.start_store())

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

    def test_trace_and_span_ids_pass_a_collector_as_otlps_own(self) -> None:
        port = rig.free_port()
        self.start_collector(port)
        self.start_daemon(f'type = "otlp"\nendpoint = "http://127.0.0.1:{port}"')
        trace, span = bytes(range(16)), bytes(range(8))
        append_with_fields(self.queue, {b"trace_id": trace.hex().encode(), b"span_id": span.hex().encode()})
        [(_, record)] = self.stored(1)
        self.assertEqual((record.trace_id, record.span_id), (trace, span))

    def test_records_wait_when_a_collector_does_not_know_the_path(self) -> None:
        port = rig.free_port()
        self.start_collector(port)
        listening = f"0100007F:{port:04X} 00000000:0000"
        rig.wait_until("the collector listens", lambda: listening in Path("/proc/net/tcp").read_text())
        self.assert_records_wait(f'type = "otlp"\nendpoint = "http://127.0.0.1:{port}/v1/log"', "check `endpoint`")

    def start_tls_store(self, address: str) -> str:
        """A store whose certificate names `address`, and that asks for the client's. Gives the sink."""
        certificates.issue(self.folder, address)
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
