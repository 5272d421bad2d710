"""A device's radios and peers, as its owner sees them."""

import asyncio
from typing import TYPE_CHECKING, Literal

from msgspec import Struct

from agent.radio.beacons.scan_outages import ScanOutage
from agent.radio.ports import Connections
from agent.radio.settings import RadioSettings
from protocol.errors import Unreachable
from protocol.identity import DeviceId

if TYPE_CHECKING:  # As in `agent/status.py`.
    from agent.agent import Agent
    from agent.radio.radio_stack import RadioStack

Reachable = Literal["yes", "on demand", "no"]


class RadioStatus(Struct):
    """The radio section of `sidehop status`."""

    scanning: bool
    advertising: bool
    blind_s: float
    blind_spells: list[ScanOutage]
    direct: str
    """What the direct link is doing."""
    problems: list[str]
    settings: RadioSettings


class PeerStatus(Struct):
    """A row of `sidehop peers`: how well a peer is heard, and whether it can be reached."""

    id: DeviceId
    rssi_dbm: int | None
    """None for a peer that is known by the network alone."""
    heard_ago_s: float | None
    reachable: Reachable
    how: str
    """Its address, the link that would be raised, or what stands in the way."""


def radio_status(radios: "RadioStack") -> RadioStatus:
    scan_cycle, cell, hotspots = radios.scan_cycle, radios.cell, radios.hotspots
    direct = "off"
    if cell:
        direct = f"in the ad-hoc cell on {cell.interface}" if cell.interface else "not in the ad-hoc cell"
    if hotspots:
        direct = hotspots.doing or "a hotspot, on demand"
    outages = radios.outages
    return RadioStatus(
        not scan_cycle.scan_fault,
        scan_cycle.is_advertising,
        outages.total_s,
        outages.latest,
        direct,
        list(radios.health().problems),
        radios.settings,
    )


async def survey_peers(
    agent: "Agent", connections: Connections, radios: "RadioStack | None"
) -> list[PeerStatus]:
    """Everyone in contact. Each is dialled over the networks that are up, but no hotspot is raised."""

    async def survey(peer: DeviceId) -> PeerStatus:
        sighting = radios.sightings.current.get(peer) if radios else None
        if not (radios and sighting):
            return PeerStatus(peer, None, None, *by_connection(peer))
        rssi_dbm, ago_s = sighting.rssi_dbm, agent.ports.clock.now() - sighting.heard_s
        try:
            await radios.dialer.open(peer, may_raise_hotspot=False)
        except Unreachable as error:
            if radios.dialer.may_raise_hotspot(sighting):
                return PeerStatus(peer, rssi_dbm, ago_s, "on demand", "by hotspot")
            return PeerStatus(peer, rssi_dbm, ago_s, "no", str(error))
        return PeerStatus(peer, rssi_dbm, ago_s, *by_connection(peer))

    def by_connection(peer: DeviceId) -> tuple[Reachable, str]:
        address = connections.address_of(peer)
        return ("yes", str(address)) if address else ("no", "it has just left")

    return await asyncio.gather(*map(survey, sorted(agent.encounters.in_range)))
