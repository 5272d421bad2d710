"""The agent's options, which the commands that start it or save its settings share."""

import os
import re
import sys
from dataclasses import dataclass
from typing import Annotated, Any, Self

from cyclopts import Parameter

from agent.adapters.run import Network
from agent.radio.settings import Direct, RadioSettings
from agent.settings import AgentSettings
from protocol.address import Address
from protocol.defaults import AGENT_LISTEN
from protocol.errors import BadInput, check_range
from protocol.messages.control import MAX_FRIENDS, DeviceKind
from protocol.units import parse_duration, parse_size, show_duration
from sidehop.cli.options.shared import Flag, Whole, comma_list, parsed, parsed_or_none

Join = Annotated[str | None, Parameter(help="A token from `sidehop invite`. Needed once.")]
Label = Annotated[
    str | None,
    Parameter(
        help="What the organiser sees this device as, set when it joins. The default is its host name."
    ),
]

_LIMITS = Parameter(group="Limits")
_RADIO = Parameter(group="Radios")


class _Given:
    given: dict[str, Any]
    """The options that were named, by field. One that was given its default still overrides a saved one."""

    def __new__(cls, **given: Any) -> Self:
        options = super().__new__(cls)
        object.__setattr__(options, "given", given)
        return options


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class AgentOptions(_Given):
    """An agent's options as they were typed, and their parsing."""

    storage: str = f"{AgentSettings.quota_bytes / 1e9:g}GB"
    """The most that seeds and relay copies may take. With 0, this device only subscribes."""
    listen: str = str(AGENT_LISTEN)
    """Where peers reach this device."""
    discovery: str = "ble,mdns"
    """ble, mdns, both with a comma, or none."""
    peer: Annotated[list[str] | None, Parameter(negative="")] = None
    """A peer's HOST:PORT, to be in contact with whenever it answers. May be repeated."""
    unmetered: Flag = False
    """This uplink is free, unless the system says otherwise: requests do not wait, and seeds are filled."""
    detect_metered: Flag = False
    """Take the system's word on whether each network is free (NetworkManager, Windows)."""
    fill_budget: str = str(AgentSettings.fill_budget_bytes)
    """Seed fill allowed from the origin in a day, over a metered uplink."""
    relay_only: Flag = AgentSettings.relay_only
    """Take no seeds from the plan: all storage that is not pinned is for relaying."""
    kind: DeviceKind = AgentSettings.kind
    """How this device moves. An `access-point` fetches from the origin whatever its peers want."""
    friend: Annotated[list[str] | None, Parameter(negative="")] = None
    """The id of a device to ask first, to relay for this one. May be repeated."""
    accept_pushes: str | None = None
    """Let the organiser subscribe this device to content, which lands in this folder: a new or empty one."""
    gateway_port: Whole = 0
    """The loopback port of `sidehop url`. The default is any free one."""
    battery_floor: Annotated[Whole, _LIMITS] = AgentSettings.battery_floor
    """In percent. Below it, a device that is not plugged in stops meeting peers."""
    upload_cap: Annotated[str | None, _LIMITS] = None
    """The most to send to peers in a calendar month, or `none`."""
    cellular_budget: Annotated[str | None, _LIMITS] = None
    """The most content to fetch over a metered uplink in a calendar month, or `none`. Then requests wait."""
    no_early: Annotated[Flag, _LIMITS] = not AgentSettings.allows_early
    """No request goes to the origin before its wait ends, even on a free uplink or to supply a crowd."""
    direct: Annotated[Direct, _RADIO] = RadioSettings.direct
    """Make a Wi-Fi link where no network is shared (Linux). `adhoc` keeps an adapter in the fleet's open
    cell. `hotspot` leaves your Wi-Fi network for the length of each transfer."""
    wifi_interface: Annotated[str | None, _RADIO] = None
    """The adapter for direct links. The default is a spare one, or else the first."""
    wifi_channel: Annotated[Whole, _RADIO] = RadioSettings.wifi_channel
    """The channel for direct links. An ad-hoc cell needs the same one on every device."""
    bluetooth_adapter: Annotated[str | None, _RADIO] = None
    """By name or address (Linux). The default is the first that is on."""
    scan_for: Annotated[str, _RADIO] = show_duration(RadioSettings.scan_for_s)
    """How long each Bluetooth scan lasts."""
    scan_every: Annotated[str, _RADIO] = show_duration(RadioSettings.scan_every_s)
    """How often one begins."""
    steady_scans: Annotated[Flag, _RADIO] = RadioSettings.steady_scans
    """Never scan more often than that. Otherwise scans begin twice as often while a short contact could be
    of use."""
    scan_during_transfers: Annotated[Flag, _RADIO] = not RadioSettings.pause_scans
    """Do not pause scans for transfers. A Raspberry Pi's scans disturb its 2.4 GHz Wi-Fi."""
    contact_gap: Annotated[str, _RADIO] = show_duration(RadioSettings.contact_gap_s)
    """The silence that ends a contact."""
    rssi_floor: Annotated[Whole, _RADIO] = RadioSettings.rssi_floor_dbm
    """The weakest beacon that begins a contact, in dBm."""

    def settings(self) -> AgentSettings:
        if self.kind == "access-point" and not self.unmetered:
            raise BadInput("an access point spends its uplink on its peers; add --unmetered if that is free")
        check_range("gateway-port", self.gateway_port, 0, 65_535)
        return AgentSettings(
            quota_bytes=parsed("storage", parse_size, self.storage),
            fill_budget_bytes=parsed("fill-budget", parse_size, self.fill_budget),
            relay_only=self.relay_only,
            kind=self.kind,
            friends=parsed("friend", _device_ids, ",".join(self.friend or ())),
            battery_floor=self.battery_floor,
            allows_early=not self.no_early,
            upload_cap_bytes=parsed_or_none("upload-cap", _limit, self.upload_cap),
            cellular_budget_bytes=parsed_or_none("cellular-budget", _limit, self.cellular_budget),
            push_folder=parsed_or_none("accept-pushes", _folder, self.accept_pushes),
        )

    def network(self) -> Network:
        kinds, radio = parsed("discovery", _discovery_kinds, self.discovery), self._radio()
        if self.direct != "none" and "ble" not in kinds:
            raise BadInput("--direct finds its peers by Bluetooth; add ble to --discovery")
        if sys.platform != "linux" and (self.direct != "none" or self.bluetooth_adapter):
            raise BadInput("--direct and --bluetooth-adapter work on Linux only; leave them out here")
        return Network(
            listen=parsed("listen", Address.parse, self.listen),
            mdns="mdns" in kinds,
            peers=[parsed("peer", Address.parse, text) for text in self.peer or ()],
            metered=self.said_metered(),
            radio=radio if "ble" in kinds else None,
        )

    def said_metered(self) -> bool | None:
        """None takes the system's word."""
        return False if self.unmetered else None if self.detect_metered else True

    def _radio(self) -> RadioSettings:
        return RadioSettings(
            scan_for_s=parsed("scan-for", parse_duration, self.scan_for),
            scan_every_s=parsed("scan-every", parse_duration, self.scan_every),
            steady_scans=self.steady_scans,
            pause_scans=not self.scan_during_transfers,
            contact_gap_s=parsed("contact-gap", parse_duration, self.contact_gap),
            rssi_floor_dbm=self.rssi_floor,
            adapter=self.bluetooth_adapter,
            direct=self.direct,
            wifi_interface=self.wifi_interface,
            wifi_channel=self.wifi_channel,
        )


DEFAULTS = AgentOptions()


def _limit(text: str) -> int | None:
    return None if text.strip().lower() == "none" else parse_size(text)


def _device_ids(text: str) -> tuple[str, ...]:
    devices = comma_list(text.lower())
    for device in devices:
        if not re.fullmatch("[0-9a-f]{16}", device):
            raise BadInput(f"{device!r} is not a device's id; `sidehop status` on that device shows it")
    if len(devices) > MAX_FRIENDS:
        raise BadInput(f"that names {len(devices)} devices; name at most {MAX_FRIENDS}")
    return tuple(devices)


def _folder(text: str) -> str:
    if not text or not text.isprintable():
        raise BadInput(f"{text!r} is not a folder's name; name one, or leave the option out")
    try:
        return os.path.realpath(os.path.expanduser(text))  # noqa: PTH111 (it never raises)
    except UnicodeEncodeError as error:
        raise BadInput(f"this locale cannot spell {text!r}; use a UTF-8 one, or another name") from error


def _discovery_kinds(text: str) -> list[str]:
    kinds = comma_list(text.lower())
    if kinds != ["none"] and not (kinds and set(kinds) <= {"ble", "mdns"}):
        raise BadInput(f"cannot discover by {text!r}; choose ble, mdns, ble,mdns or none")
    return kinds
