"""The radio parts wired together, and to an agent."""

from random import Random

from agent.agent import Agent
from agent.ports import Journal, PeerLink
from agent.radio.beacons.discovery import Contacts, Sightings
from agent.radio.beacons.keyring import Keyring
from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.scan_cycle import ScanCycle
from agent.radio.beacons.scan_outages import ScanOutages
from agent.radio.link_activity import LinkActivity
from agent.radio.links.adhoc import AdhocCell
from agent.radio.links.dialer import Dialer, Unheard
from agent.radio.links.hotspots import Hotspots
from agent.radio.links.peer_link import OnDemandPeerLink
from agent.radio.ports import RadioPorts
from agent.radio.settings import RadioSettings
from agent.uplink.health import RadioHealth
from machine.clock import Clock
from machine.tasks import Tasks
from protocol import direct_link
from protocol.identity import DeviceId
from protocol.messages.control import FromCoordinator, Roster, Welcome
from protocol.messages.report_entries import Gap


class RadioStack:
    """Give the agent `discovery` and `peers` as its ports, then `start` with that agent."""

    def __init__(
        self,
        settings: RadioSettings,
        ports: RadioPorts,
        link: PeerLink,
        clock: Clock,
        random: Random,
        journal: Journal,
        device: DeviceId,
        fleet_fingerprint: bytes,
    ) -> None:
        self.settings = settings
        self._tasks = Tasks()
        self.discovery = Contacts(clock, ports.connections)
        self.activity = activity = LinkActivity(clock)
        self.keyring = keyring = Keyring(journal, device)
        self.own_beacon = own_beacon = OwnBeacon(clock, random, keyring, ports.lan)
        self.sightings = sightings = Sightings(clock, keyring, settings, self.discovery.source())
        self.outages = ScanOutages(clock, journal)
        self.scan_cycle = ScanCycle(
            clock, ports.bluetooth, settings, own_beacon, activity, self.outages, sightings.hear
        )
        self.dialer = dialer = Dialer(clock, ports.lan, ports.connections, sightings, activity)
        self.peers = OnDemandPeerLink(clock, link, dialer, sightings, activity)
        if ports.wifi and settings.direct == "adhoc":
            dialer.cell = AdhocCell(clock, ports.wifi, own_beacon, direct_link.cell(fleet_fingerprint))
        if ports.wifi and settings.direct == "hotspot":
            dialer.hotspots = Hotspots(
                clock, random, ports.wifi, ports.connections, keyring, own_beacon, sightings, dialer.call
            )
        dialer.is_advertising = lambda: self.scan_cycle.is_advertising
        keyring.key_changed.connect(own_beacon.is_urgent.emit)
        Unheard(clock, self._tasks, self.scan_cycle, own_beacon, sightings, dialer)

    def start(self, agent: Agent, port: int) -> None:
        def obey(message: FromCoordinator) -> None:
            if isinstance(message, Welcome):
                agent.control.send(self.keyring.request())
            elif isinstance(message, Roster):
                self.keyring.update(message)
                agent.tell_health()

        def follow_limits() -> None:
            self.scan_cycle.suspend(bool(agent.limits.pause_reason))
            self.own_beacon.gained()  # Peers may have been told that it has nothing.

        agent.control.received.connect(obey)
        agent.store.can_offer.connect(self.own_beacon.gained)
        agent.access_point.can_offer.connect(self.own_beacon.gained)
        agent.limits.changed.connect(follow_limits)
        follow_limits()
        self.outages.began.connect(agent.tell_health)
        self.outages.ended.connect(
            lambda outage: agent.reports.log(Gap(outage.start_s, outage.duration_s, outage.cause[:1000]))
        )
        agent.probe_radio = lambda: RadioHealth(self.outages.total_s, self.problems())
        self.sightings.admits = agent.serving.admits
        self.own_beacon.wants = lambda: bool(agent.wants)
        self.own_beacon.holds = lambda: bool(agent.store.held or agent.access_point.segments)
        self.own_beacon.set(port=port)
        for part in (self.scan_cycle, self.dialer.cell, self.dialer.hotspots):
            if part:
                self._tasks.spawn(part.run())

    def problems(self) -> list[str]:
        scan_cycle, cell, hotspots = self.scan_cycle, self.dialer.cell, self.dialer.hotspots
        faults = [
            scan_cycle.scan_fault or scan_cycle.advert_fault,
            cell and cell.fault,
            hotspots and hotspots.fault,
        ]
        problems = [str(fault) for fault in faults if fault]
        if self.keyring.number is None:
            problems.append("this device has no beacon key yet; it needs to reach the coordinator once")
        return problems

    async def stop(self) -> None:
        await self._tasks.stop()
        self.sightings.stop()
        self.dialer.stop()
