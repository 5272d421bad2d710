"""Mutual TLS within one fleet."""

import ssl
from asyncio import sslproto
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from machine.files import read_state, write_private
from protocol import identity
from protocol.errors import BadInput


@dataclass(frozen=True)
class Credentials:
    """The fleet's certificate, and the files of one member's own certificate and key."""

    fleet_pem: bytes
    certificate: Path
    key: Path

    def client_context(self) -> ssl.SSLContext:
        return self._present(trusting(self.fleet_pem))

    def server_context(self, *, admit_strangers: bool = False) -> ssl.SSLContext:
        context = trusting(self.fleet_pem, ssl.PROTOCOL_TLS_SERVER)
        context.verify_mode = ssl.CERT_OPTIONAL if admit_strangers else ssl.CERT_REQUIRED
        context.num_tickets = 0  # No client here resumes a session.
        return self._present(context)

    def _present(self, context: ssl.SSLContext) -> ssl.SSLContext:
        try:
            context.load_cert_chain(self.certificate, self.key)
        except OSError as error:
            raise BadInput(
                f"{self.certificate} and its key are damaged ({error}); restore them, or use a new --dir"
            ) from error
        return context


def trusting(fleet_pem: bytes, side: int = ssl.PROTOCOL_TLS_CLIENT) -> ssl.SSLContext:
    """A context that trusts this fleet and nobody else."""
    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.load_verify_locations(cadata=fleet_pem.decode("ascii"))
    return context


def use_small_buffers() -> None:
    """For a process that reads little from very many: asyncio gives each 256 kB, and has no option."""
    sslproto.SSLProtocol.max_size = 2**14


def own_key(path: Path) -> Ed25519PrivateKey:
    """The private key in this file, made on first use."""
    if not path.exists():
        write_private(path, identity.private_key_pem(Ed25519PrivateKey.generate()))
    return read_state(path, identity.load_private_key)


def device_of(certificate: dict[str, Any] | None) -> identity.DeviceId | None:
    """The device that a verified connection's `peercert` belongs to, if any."""
    suffix = "." + identity.ANY_DEVICE_NAME
    for _, name in (certificate or {}).get("subjectAltName", ()):
        if name.endswith(suffix):
            return str(name.removesuffix(suffix))
    return None
