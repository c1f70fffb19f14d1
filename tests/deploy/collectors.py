"""Collectors that can be switched off, at the addresses that the manifests name, over TLS and with credentials."""

import gzip
import http.server
import json
import ssl
import threading
from collections import defaultdict
from urllib.parse import urlsplit

import certificates
import node
import rig


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        collector, answer = self.server, b""
        if not collector.is_up:
            status = 503
            collector.refusals += 1
        elif self.headers["Authorization"] != collector.authorization:
            status = 401
        else:
            status, answer = 200, collector.store(body)
            if collector.loses_answers:
                status, answer = 504, b""
        self.send_response(status)
        self.send_header("Content-Type", collector.content_type)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, format: str, *args: object) -> None:
        """Keeps the test's output free of a line for each request."""


class Collector(http.server.ThreadingHTTPServer):
    def __init__(self, test: rig.Case, url: str, authorization: str) -> None:
        address, folder = urlsplit(url), test.folder
        super().__init__(("127.0.0.1", address.port), Handler)
        self.authorization, self.records, self.refusals = authorization, [], 0
        self.is_up, self.loses_answers = True, False

        self.authority = folder / "authority.pem"
        certificates.self_signed(folder, "authority")
        signed = ["-CA", str(self.authority), "-CAkey", f"{folder}/authority.key"]
        named = ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=DNS:{address.hostname}"]
        certificates.self_signed(folder, "server", *signed, *named)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(folder / "server.pem", folder / "server.key")
        self.socket = tls.wrap_socket(self.socket, server_side=True)
        (folder / "hosts").write_text(f"127.0.0.1 {address.hostname}\n")
        self.hosts = node.bind(folder / "hosts", "/etc/hosts")

        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        test.addCleanup(self.server_close)
        test.addCleanup(self.shutdown)


def protobuf_fields(message: bytes) -> dict[int, list[bytes]]:
    """The strings and messages in a message, by their field's number."""
    fields, place = defaultdict(list), 0

    def varint() -> int:
        nonlocal place
        value = shift = 0
        while True:
            byte, place = message[place], place + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return value

    while place < len(message):
        number, wire_type = divmod(varint(), 8)
        if wire_type == 0:
            varint()
        elif wire_type == 2:
            length = varint()
            fields[number].append(message[place : place + length])
            place += length
        else:
            place += {1: 8, 5: 4}[wire_type]
    return fields


class Otlp(Collector):
    """Keeps each record as its string attributes and its `message`."""

    content_type = "application/x-protobuf"

    def store(self, request: bytes) -> bytes:
        def text(any_value: list[bytes]) -> str:
            return b"".join(protobuf_fields(any_value[0])[1]).decode()

        for resource_logs in protobuf_fields(request)[1]:
            for scope_logs in protobuf_fields(resource_logs)[2]:
                for record in map(protobuf_fields, protobuf_fields(scope_logs)[2]):
                    attributes = {pair[1][0].decode(): text(pair[2]) for pair in map(protobuf_fields, record[6])}
                    self.records.append(attributes | {"message": text(record[5])})
        return b""


class OpenSearch(Collector):
    """Keeps each document of the bulk API, unless its index has one with that id."""

    content_type = "application/json"

    def __init__(self, test: rig.Case, url: str, authorization: str) -> None:
        self.ids = set()
        super().__init__(test, url, authorization)

    def store(self, request: bytes) -> bytes:
        lines, items = [json.loads(line) for line in request.splitlines()], []
        for action, document in zip(lines[::2], lines[1::2], strict=True):
            place = (action["create"]["_index"], action["create"]["_id"])
            if place in self.ids:
                items.append(
                    {"status": 409, "error": {"type": "version_conflict_engine_exception", "reason": "exists"}}
                )
            else:
                items.append({"status": 201})
                self.ids.add(place)
                self.records.append(document | {"_index": place[0]})
        errors = any("error" in item for item in items)
        return json.dumps({"errors": errors, "items": [{"create": item} for item in items]}).encode()
