"""Direct Wi-Fi networks, and addresses on them. Each side derives these, so none is ever sent."""

import hmac
from ipaddress import IPv6Address
from typing import Literal

from msgspec import Struct

from protocol.identity import DeviceId

Mode = Literal["adhoc", "ap", "infrastructure"]

CHANNELS = (*range(1, 14), 36, 40, 44, 48, 149, 153, 157, 161, 165)
"""Those that need no radar detection."""


class DirectNetwork(Struct, frozen=True):
    """The name and credentials of a hotspot or an ad-hoc cell."""

    ssid: str
    passphrase: str | None = None
    bssid: bytes | None = None


def cell(fleet_fingerprint: bytes) -> DirectNetwork:
    """The fleet's ad-hoc cell. With a fixed BSSID, two cells that were begun apart are one when they meet."""
    tag = _derive(fleet_fingerprint, "cell")
    return DirectNetwork(f"sidehop-{tag[:4].hex()}", bssid=b"\x02" + tag[4:9])


def hotspot(beacon_secret: bytes, host_number: int, nonce: int) -> DirectNetwork:
    tag = _derive(beacon_secret, f"hotspot {host_number} {nonce}")
    return DirectNetwork(f"sidehop-{tag[:4].hex()}", passphrase=tag[8:].hex())


def link_local(device: DeviceId) -> str:
    return str(IPv6Address(b"\xfe\x80" + bytes(6) + _derive(device.encode(), "link-local")[:8]))


def _derive(key: bytes, purpose: str) -> bytes:
    return hmac.digest(key, f"sidehop {purpose}".encode(), "sha256")
