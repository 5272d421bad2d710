"""Telling a private key by its first bytes, and a likely secret by its name or by what it mentions."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from machine.files import open_regular

HEAD_BYTES = 2**14
"""Enough for a chain of certificates that is followed by its key."""
LARGEST_BYTES = 2**16
"""A larger `.key` is a Keynote presentation."""

_HEADER = rb"-{4,5} ?BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY(?: BLOCK)? ?-{4,5}"
_KEY = re.compile(_HEADER + rb"|PuTTY-User-Key-File-\d|AGE-SECRET-KEY-1|SSH PRIVATE KEY FILE FORMAT")
_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf|\s|# (?:created|public key): [^\n]*)*+")
_BUNDLE = re.compile(rb"-----BEGIN |Bag Attributes|Key Attributes")
_SERVICE_ACCOUNT = re.compile(rb'"private_key"\s*:\s*"' + _HEADER)
_DER = re.compile(
    rb"\x30(?:[\x00-\x7f]|\x81.|\x82..)\x02\x01(?:"
    rb"[\x00\x01]\x30.\x06(?:.\x2a\x86\x48(?:\x86\xf7\x0d\x01\x01|\xce\x3d\x02)|\x03\x2b\x65)"  # PKCS #8
    rb"|\x00\x02(?:\x81\x81|\x82[\x01\x02][\x01\x81])\x00"  # PKCS #1
    rb"|\x01\x04(?:\x20.{32}|\x30.{48}|\x42.{66})\xa0)",  # SEC 1
    re.DOTALL,
)
_SECRET_NAME = re.compile(
    r"id_(rsa|dsa|ecdsa|ed25519)(_sk)?|.*\.(key|p8|p12|pfx|ppk|jks|keystore|keytab|kdbx)|wallet\.dat"
    r"|credentials|secring\.gpg|kubeconfig"
    r"|(.*[-_.])?(credentials?|secrets?|passwords?)\.(json|ya?ml|toml|ini|txt|csv)"
    r"|(client_secret.*|service[-_]?account.*|token)\.json",
    re.IGNORECASE,
)


class Secret(NamedTuple):
    """Why a file may not be meant for the fleet."""

    cause: str
    is_certain: bool


def secret_in(path: Path) -> Secret | None:
    """It blocks, and raises `OSError` for a file that cannot be read."""
    with open_regular(path) as file:
        head, size_bytes = file.read(HEAD_BYTES), os.fstat(file.fileno()).st_size
    if _is_key(head):
        return Secret("it is a private key", is_certain=True)
    # A manual or a program may only quote one.
    if b"PRIVATE KEY" in head and _KEY.search(head):
        return Secret("it may hold a private key", is_certain=False)
    if 0 < size_bytes <= LARGEST_BYTES and _SECRET_NAME.fullmatch(path.name):
        return Secret("it is named like a key or a password file", is_certain=False)
    return None


def _is_key(head: bytes) -> bool:
    start = preamble.end() if (preamble := _PREAMBLE.match(head)) else 0
    return bool(
        _KEY.match(head, start)
        or _DER.match(head)
        or (_BUNDLE.match(head, start) and _KEY.search(head))
        or (head.startswith(b"{", start) and _SERVICE_ACCOUNT.search(head))
    )
