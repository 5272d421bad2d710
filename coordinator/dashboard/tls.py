"""A certificate that browsers can use. They take none that is signed with Ed25519, as the fleet's are."""

import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from machine.files import write_private
from protocol.errors import BadInput

CERTIFICATE_FILE = "dashboard.pem"


def browser_context(folder: Path) -> ssl.SSLContext:
    """The file holds a key and its certificates. Unless the organiser put one there, it is self-signed."""
    if not (path := folder / CERTIFICATE_FILE).exists():
        write_private(path, _self_signed())
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(path, password=b"")
    except OSError as error:
        raise BadInput(
            f"{path} is not a key and its certificate, as PEM; delete it to get a new one"
        ) from error
    return context


def _self_signed() -> bytes:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sidehop dashboard")])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - timedelta(1), now + timedelta(800)
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + builder.sign(key, hashes.SHA256()).public_bytes(pem)
