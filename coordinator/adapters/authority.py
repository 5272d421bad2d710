"""The fleet key, and the certificates that the coordinator makes for itself on first use."""

from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from machine.files import read_state, write_private
from machine.network.tls import Credentials, own_key
from protocol import identity
from protocol.errors import BadInput


@dataclass(frozen=True)
class Authority:
    """The key that signs the fleet's certificates and manifests, and the coordinator's TLS credentials."""

    key: Ed25519PrivateKey
    credentials: Credentials


def open_authority(folder: Path) -> Authority:
    fleet_key, fleet_certificate = folder / "fleet.key", folder / "fleet.crt"
    if fleet_certificate.exists() and not fleet_key.exists():
        raise BadInput(
            f"{fleet_key} is missing, and no device would trust a new one; restore it from a backup"
        )
    key = own_key(fleet_key)
    if not fleet_certificate.exists():
        write_private(fleet_certificate, identity.fleet_certificate(key))
    fleet_pem = read_state(fleet_certificate, identity.sole_certificate)
    credentials = Credentials(fleet_pem, folder / "coordinator.crt", folder / "coordinator.key")
    public_key = own_key(credentials.key).public_key()
    write_private(credentials.certificate, identity.coordinator_certificate(key, public_key))
    return Authority(key, credentials)
