"""A proxy that can lose a node's answers, which leaves a request in doubt when its documents are stored."""

import http.client
import http.server
import json
import threading
from typing import Self


class Forwarder(http.server.BaseHTTPRequestHandler):
    server: "Gate"

    def do_POST(self) -> None:
        gate, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        node = http.client.HTTPConnection(gate.node)
        try:
            node.request("POST", self.path, body, dict(self.headers))
            answer = node.getresponse()
            text = answer.read()
            with gate.lock:
                gate.conflicts += sum(item["create"]["status"] == 409 for item in json.loads(text).get("items", []))
            if not gate.is_losing_answers:
                self.send_response_only(answer.status)
                self.send_header("Content-Length", str(len(text)))
                self.end_headers()
                self.wfile.write(text)
        except (OSError, http.client.HTTPException):
            # The node or shmqd has been killed. The other sees the connection end.
            pass
        finally:
            node.close()


class Gate(http.server.ThreadingHTTPServer):
    """It serves for as long as a `with` block lasts."""

    def __init__(self, node_url: str) -> None:
        super().__init__(("127.0.0.1", 0), Forwarder)
        self.node = node_url.removeprefix("http://")
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.is_losing_answers = False
        self.lock = threading.Lock()
        # How many documents the node has refused because it had them.
        self.conflicts = 0

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()
