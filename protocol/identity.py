"""The fleet's certificates.

One Ed25519 fleet key signs the coordinator's certificate, every device's, and the manifests.
Certificates are valid at any date, because a Raspberry Pi may boot months or decades off.
A device is shut out by revocation, not by expiry.
"""

import hashlib
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import NameOID

from protocol.errors import ProtocolError

DeviceId = str

COORDINATOR_NAME = "coordinator.sidehop"
ANY_DEVICE_NAME = "device.sidehop"
_FLEET_NAME = "sidehop fleet"
_LONGEST_SUBJECT_BYTES = 64


class Identity(NamedTuple):
    """What a device signs its letters with."""

    device: DeviceId
    key: Ed25519PrivateKey
    certificate: bytes


def fingerprint(key: Ed25519PublicKey) -> bytes:
    return hashlib.sha256(key.public_bytes_raw()).digest()


def device_id(key: Ed25519PublicKey) -> DeviceId:
    return fingerprint(key)[:8].hex()


def device_name(device: DeviceId) -> str:
    """The TLS name that only this device can answer to."""
    return f"{device}.{ANY_DEVICE_NAME}"


def fleet_certificate(fleet_key: Ed25519PrivateKey) -> bytes:
    return _issue(fleet_key, fleet_key.public_key(), _FLEET_NAME, [])


def coordinator_certificate(fleet_key: Ed25519PrivateKey, key: Ed25519PublicKey) -> bytes:
    return _issue(fleet_key, key, COORDINATOR_NAME, [COORDINATOR_NAME])


def device_certificate(
    fleet_key: Ed25519PrivateKey, key: Ed25519PublicKey, device: DeviceId | None = None
) -> bytes:
    """An emulated device goes by its name in the trace, and not by its key's hash."""
    subject = _subject(device or device_id(key))
    return _issue(fleet_key, key, subject, [device_name(device_id(key)), ANY_DEVICE_NAME])


def certified_key(pem: bytes, device: DeviceId, fleet_key: Ed25519PublicKey) -> Ed25519PublicKey:
    """A device's key, for what it has signed and others have carried."""
    return _certified_key(pem, _subject(device), fleet_key.public_bytes_raw())


def _subject(device: DeviceId) -> str:
    """All of the name counts, or a member could sign as any number of devices, and outlast its revocation."""
    name = device.encode()
    return device if len(name) <= _LONGEST_SUBJECT_BYTES else hashlib.sha256(name).hexdigest()


@lru_cache(maxsize=1024)
def _certified_key(pem: bytes, subject: str, fleet_key: bytes) -> Ed25519PublicKey:
    certificate = _load_certificate(pem)
    try:
        Ed25519PublicKey.from_public_bytes(fleet_key).verify(
            certificate.signature, certificate.tbs_certificate_bytes
        )
    except InvalidSignature:
        raise ProtocolError("a certificate does not carry this fleet's signature") from None
    if [name.value for name in certificate.subject] != [subject]:
        raise ProtocolError("a certificate is another device's")
    return certificate_key(pem)


def certificate_key(pem: bytes) -> Ed25519PublicKey:
    key = _load_certificate(pem).public_key()
    if not isinstance(key, Ed25519PublicKey):
        raise ProtocolError("that is not a sidehop certificate")
    return key


def sole_certificate(pem: bytes) -> bytes:
    """The first certificate alone. TLS would trust any that rode along behind the one that was checked."""
    return _load_certificate(pem).public_bytes(serialization.Encoding.PEM)


def _load_certificate(pem: bytes) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(pem)
    except (ValueError, x509.InvalidVersion):
        raise ProtocolError("that is not a certificate") from None


def private_key_pem(key: Ed25519PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_private_key(pem: bytes) -> Ed25519PrivateKey:
    try:
        key = serialization.load_pem_private_key(pem, None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise ProtocolError("that is not a sidehop key")
    return key


def _issue(fleet_key: Ed25519PrivateKey, key: Ed25519PublicKey, subject: str, names: list[str]) -> bytes:
    is_authority = not names
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder()
        .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, _FLEET_NAME)]))
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, subject)]))
        .public_key(key)
        .serial_number(1 + int.from_bytes(fingerprint(key)[:16]))
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(fleet_key.public_key()), False)
    )
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(x509.DNSName, names)), False)
    return builder.sign(fleet_key, None).public_bytes(serialization.Encoding.PEM)
