"""Usage: lookups.py BIN. The static programs find groups, users and hosts, with no help from this machine's libc.

It needs a mount and a network namespace of its own, and writes in the current folder.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path

BIN = Path(sys.argv[1])
FILES = {
    "group": "root:x:0:\nscribes:x:4321:\n",
    "passwd": "ada:x:0:0::/:/bin/sh\n",
    "hosts": "127.0.0.2 listed.test\n",
    "resolv.conf": "nameserver 127.0.0.1\n",
    # A static glibc would try to load these.
    "nsswitch.conf": "group: systemd files\npasswd: systemd files\nhosts: myhostname files dns\n",
}


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=60).stdout


def listen(address: str, port: int) -> socket.socket:
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind((address, port))
    return server


def answer_queries(server: socket.socket) -> None:
    """Every name has the address 127.0.0.3, and no other kind of record."""
    while True:
        query, client = server.recvfrom(512)
        question = query[12 : query.index(0, 12) + 5]
        is_for_address = question[-4:-2] == b"\0\1"
        record = struct.pack("!HHHIH4B", 0xC00C, 1, 1, 60, 4, 127, 0, 0, 3) if is_for_address else b""
        server.sendto(query[:2] + struct.pack("!5H", 0x8180, 1, is_for_address, 0, 0) + question + record, client)


def check_groups_and_users() -> None:
    run(BIN / "shmq", "create", "./named", "--size", "1MiB", "--group", "scribes")
    assert os.stat("named").st_gid == 4321
    assert "owner ada, group scribes" in run(BIN / "shmq", "check", "./named")
    unknown = subprocess.run([BIN / "shmq", "create", "./q", "--group", "none"], capture_output=True, check=False)
    assert b'there is no group "none"' in unknown.stderr, unknown


def check_host(name: str, address: str) -> None:
    collector = listen(address, 514)
    collector.settimeout(60)
    config = f"[queue.named]\n[[queue.named.sink]]\ntype = 'syslog'\naddress = 'udp://{name}'\n"
    Path("shmqd.toml").write_text(config)
    with subprocess.Popen([BIN / "shmqd", "--config", "shmqd.toml"]) as daemon:
        try:
            subprocess.run([BIN / "shmq", "send", "./named"], input=name.encode(), check=True)
            while not collector.recv(8000).endswith(name.encode()):
                continue
        finally:
            daemon.terminate()


def main() -> None:
    for name, text in FILES.items():
        Path(name).write_text(text)
        run("mount", "--bind", name, f"/etc/{name}")
    set_interface_flags, up = 0x8914, 1
    fcntl.ioctl(socket.socket(), set_interface_flags, struct.pack("16sH22x", b"lo", up))
    threading.Thread(target=answer_queries, args=[listen("127.0.0.1", 53)], daemon=True).start()
    check_groups_and_users()
    check_host("listed.test", "127.0.0.2")
    check_host("served.test", "127.0.0.3")


main()
