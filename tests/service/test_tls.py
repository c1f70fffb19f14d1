"""Which certificates the sinks accept, and the syslog sink's TLS against a receiver that the test plays."""

import socket
import ssl
import time

import certificates
import rig

SINKS = {"syslog": 'type = "syslog"\nframing = "newline"\naddress = "tls', "otlp": 'type = "otlp"\nendpoint = "https'}


class Receiver(rig.SinkTest):
    """Presents the certificate named `server`."""

    sink = "syslog"

    def setUp(self) -> None:
        super().setUp()
        self.listener = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        self.listener.settimeout(rig.PATIENCE)
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        certificates.self_signed(self.folder, "server", *certificates.naming("127.0.0.1"))

    def start(self, trusted: str = "server") -> rig.Producer:
        self.tls.load_cert_chain(self.folder / "server.pem", self.folder / "server.key")
        keys = certificates.sink_keys(trusted, client=None)
        producer = self.start_daemon(f'{SINKS[self.sink]}://127.0.0.1:{self.listener.getsockname()[1]}"\n{keys}')
        # Closed before shmqd is stopped, whose last try would otherwise wait for a handshake.
        self.addCleanup(self.listener.close)
        return producer

    def accept(self) -> ssl.SSLSocket:
        stream, _ = self.listener.accept()
        stream.settimeout(rig.PATIENCE)
        return self.enterContext(self.tls.wrap_socket(stream, server_side=True, suppress_ragged_eofs=False))


class SyslogTrust(Receiver):
    first_bytes = b"<14>1"

    def assert_refused(self, cause: str, trusted: str = "server") -> None:
        self.start(trusted).append(10)
        self.assertRaises(OSError, self.accept)
        self.wait_for_daemon_to_say(cause)
        self.assertEqual(self.pending(), 10)

    def test_a_self_signed_certificate_that_equals_ca_file_is_accepted(self) -> None:
        self.start().append(1)
        self.assertEqual(self.accept().recv(5), self.first_bytes)

    def test_a_ca_file_saved_on_windows_is_read(self) -> None:
        pem = (self.folder / "server.pem").read_text()
        (self.folder / "saved.pem").write_text(pem, encoding="utf-8-sig", newline="\r\n")
        self.start(trusted="saved").append(1)
        self.assertEqual(self.accept().recv(5), self.first_bytes)

    def test_tls_1_2_is_spoken_too(self) -> None:
        self.tls.maximum_version = ssl.TLSVersion.TLSv1_2
        self.start().append(1)
        self.assertEqual(self.accept().recv(5), self.first_bytes)

    def test_another_self_signed_certificate_is_refused_with_the_remedy(self) -> None:
        (self.folder / "server.pem").rename(self.folder / "earlier.pem")
        certificates.self_signed(self.folder, "server", *certificates.naming("127.0.0.1"))
        self.assert_refused("put it in `ca_file`", trusted="earlier")

    def test_a_self_signed_certificate_must_name_the_server(self) -> None:
        certificates.self_signed(self.folder, "server")
        self.assert_refused("subjectAltName")

    def test_a_self_signed_certificate_must_not_have_expired(self) -> None:
        pem, key = self.folder / "server.pem", self.folder / "server.key"
        pem.write_text(rig.run("openssl", "x509", "-in", pem, "-signkey", key, "-days", "0"))
        expired_by = int(time.time()) + 1
        rig.wait_until("the certificate has expired", lambda: time.time() > expired_by)
        self.assert_refused("expired")


class OtlpTrust(SyslogTrust):
    sink = "otlp"
    first_bytes = b"POST "


class SyslogSession(Receiver):
    def test_a_receiver_that_stalls_gets_every_record_once_and_then_a_goodbye(self) -> None:
        producer = self.start()
        producer.append(150_000)
        with self.accept().makefile("rb") as lines:
            self.wait_for_daemon_to_say("stopped reading")
            self.assertTrue(all(int(lines.readline().split()[-1]) == number for number in range(150_000)))
            self.assertEqual(rig.stop(self.daemon), 0)
            # Without TLS's close_notify, this raises.
            self.assertEqual(lines.read(), b"")

    def test_nothing_is_written_to_a_connection_that_the_receiver_has_closed(self) -> None:
        producer = self.start()
        for number in range(3):
            producer.append(1)
            with self.accept() as stream:
                self.assertEqual(int(stream.recv(1000).split()[-1]), number)

    def test_records_wait_when_the_port_has_no_tls(self) -> None:
        self.start().append(10)
        self.wait_for_daemon_to_say("speaks TLS")
        self.assertEqual(self.pending(), 10)
