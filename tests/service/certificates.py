"""Certificates for the tests of TLS: NAME.pem and NAME.key in a test's folder."""

from pathlib import Path

from processes import run


def self_signed(folder: Path, name: str, *options: str) -> None:
    """As `openssl req -x509` makes one, which marks it as an authority's."""
    files = ["-keyout", f"{folder}/{name}.key", "-out", f"{folder}/{name}.pem"]
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
    run("openssl", "req", "-x509", "-subj", f"/CN={name}", *key, *files, *options)


def naming(address: str) -> list[str]:
    return ["-addext", f"subjectAltName=IP:{address}"]


def issue(folder: Path, address: str = "127.0.0.1") -> None:
    """Makes `authority`, and `server` and `client` signed by it."""
    self_signed(folder, "authority")
    signed = ["-CA", f"{folder}/authority.pem", "-CAkey", f"{folder}/authority.key"]
    for name in ("server", "client"):
        self_signed(folder, name, *signed, "-addext", "basicConstraints=CA:FALSE", *naming(address))


def sink_keys(trusted: str = "authority", client: str | None = "client") -> str:
    """The lines of a sink's table that name these certificates."""
    keys = f'ca_file = "{trusted}.pem"\n'
    if client:
        keys += f'cert_file = "{client}.pem"\nkey_file = "{client}.key"\n'
    return keys
