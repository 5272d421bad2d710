"""Reports that only the coordinator can read: signed by their device, then X25519 and ChaCha20-Poly1305."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from protocol import wire
from protocol.errors import ProtocolError
from protocol.letters.letter import MAX_INFLATED_BYTES
from protocol.manifest import check_signature, signature_of
from protocol.messages.from_agent import HealthReport, Report
from protocol.messages.report_entries import Count, Record, Version

_KEY_BYTES = 32
_SIGNATURE_BYTES = 64
_NONCE = bytes(12)
"""No key is used for two texts."""


class Bundle(Record, frozen=True):
    """Reports whose ages count up to their sealing."""

    after: Count
    """The report that must have been saved before these, so that no carrier can leave some out."""
    reports: list[Report]
    health: HealthReport | None
    version: Version | None = None


def opening_key(fleet_key: Ed25519PrivateKey) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(_derive(fleet_key.private_bytes_raw(), b"opening"))


def seal(bundle: Bundle, device_key: Ed25519PrivateKey, sealing_key: bytes) -> bytes:
    body = wire.deflate(bundle)
    text = signature_of("bundle", body, device_key) + body
    # From the device's secret and the text, as Ed25519 makes its nonces, so it needs no source of randomness.
    own = X25519PrivateKey.from_private_bytes(_derive(device_key.private_bytes_raw() + text, b"sealing"))
    public = own.public_key().public_bytes_raw()
    shared = own.exchange(X25519PublicKey.from_public_bytes(sealing_key))
    return public + _cipher(shared, public).encrypt(_NONCE, text, None)


def unseal(sealed: bytes, device_key: Ed25519PublicKey, key: X25519PrivateKey) -> Bundle:
    public = sealed[:_KEY_BYTES]
    try:
        shared = key.exchange(X25519PublicKey.from_public_bytes(public))
        text = _cipher(shared, public).decrypt(_NONCE, sealed[_KEY_BYTES:], None)
    except (InvalidTag, ValueError):
        raise ProtocolError("some reports were not sealed for this coordinator") from None
    check_signature("bundle", text[_SIGNATURE_BYTES:], text[:_SIGNATURE_BYTES], device_key)
    return wire.inflate(text[_SIGNATURE_BYTES:], Bundle, MAX_INFLATED_BYTES)


def _cipher(shared: bytes, public: bytes) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(_derive(shared + public, b"cipher"))


def _derive(secret: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), _KEY_BYTES, None, b"sidehop reports 1 " + purpose).derive(secret)
