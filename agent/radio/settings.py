"""What an owner chooses for a device's radios."""

from dataclasses import dataclass
from typing import Literal

from protocol.direct_link import CHANNELS
from protocol.errors import BadInput
from protocol.units import MINUTE_S, show_duration

Direct = Literal["none", "adhoc", "hotspot"]

SHORTEST_SCAN_S = 2.0
"""Rapid cycling is what wedges BlueZ."""


@dataclass(frozen=True)
class RadioSettings:
    """How often to scan, what counts as a contact, and which kind of direct link to use."""

    scan_for_s: float = 8.0
    """Under ten seconds, when the kernel restarts a scan and BlueZ may lose track of a stop."""
    scan_every_s: float = 20.0
    pause_scans: bool = True
    contact_gap_s: float = 90.0
    rssi_floor_dbm: int = -90
    adapter: str | None = None
    direct: Direct = "none"
    wifi_interface: str | None = None
    wifi_channel: int = 6
    steady_scans: bool = False
    """Keep to `scan_for_s` in `scan_every_s`, whatever is wanted or held."""

    def __post_init__(self) -> None:
        if not SHORTEST_SCAN_S <= self.scan_for_s <= self.scan_every_s <= 2 * MINUTE_S:
            raise BadInput(
                f"cannot scan for {self.scan_for_s:g}s in every {self.scan_every_s:g}s; "
                "--scan-for is at least 2s, and --scan-every from that to 2m"
            )
        if self.contact_gap_s < 2 * self.scan_every_s:
            raise BadInput(
                "one missed scan would end a contact; make --contact-gap at least "
                f"{show_duration(2 * self.scan_every_s)}, which is twice --scan-every"
            )
        if not -120 <= self.rssi_floor_dbm <= 0:
            raise BadInput(f"--rssi-floor cannot be {self.rssi_floor_dbm}; choose from -120 to 0 dBm")
        if self.wifi_channel not in CHANNELS:
            raise BadInput(
                f"--wifi-channel cannot be {self.wifi_channel}; choose 1 to 13, or one of "
                + ", ".join(str(channel) for channel in CHANNELS if channel > 13)
            )
