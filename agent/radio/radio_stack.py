"""The radio parts wired together, and to an agent."""

from random import Random

from agent.agent import Agent
from agent.ports import Journal, PeerLink
from agent.radio.beacons.discovery import Contacts, Sightings
from agent.radio.beacons.keyring import Keyring
from agent.radio.beacons.own_beacon import Herald
from agent.radio.beacons.scan_cycle import Watch
from agent.radio.beacons.scan_outages import Blindness
from agent.radio.link_activity import Traffic
from agent.radio.links.adhoc import Cell
from agent.radio.links.dialer import Routes, Unheard
from agent.radio.links.hotspots import Hotspots
from agent.radio.links.peer_link import OnDemand
from agent.radio.ports import RadioPorts
from agent.radio.settings import RadioSettings
from agent.uplink.health import RadioHealth
from machine.clock import Clock
from machine.tasks import Tasks
from protocol import direct_link
from protocol.identity import DeviceId
from protocol.messages.control import FromCoordinator, Roster, Welcome
from protocol.messages.report_entries import Gap


class Radios:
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
        self.discovery = Contacts(clock, ports.lines)
        self.traffic = traffic = Traffic(clock)
        self.keyring = keyring = Keyring(journal, device)
        self.herald = herald = Herald(clock, random, keyring, ports.lan)
        self.sightings = sightings = Sightings(clock, keyring, settings, self.discovery.source())
        self.blindness = Blindness(clock, journal)
        self.watch = Watch(clock, ports.bluetooth, settings, herald, traffic, self.blindness, sightings.hear)
        self.routes = routes = Routes(clock, ports.lan, ports.lines, sightings, traffic)
        self.peers = OnDemand(clock, link, routes, sightings, traffic)
        if ports.wifi and settings.direct == "adhoc":
            routes.cell = Cell(clock, ports.wifi, herald, direct_link.cell(fleet_fingerprint))
        if ports.wifi and settings.direct == "hotspot":
            routes.hotspots = Hotspots(
                clock, random, ports.wifi, ports.lines, keyring, herald, sightings, routes.call
            )
        routes.is_advertising = lambda: self.watch.is_advertising
        keyring.key_changed.connect(herald.is_urgent.emit)
        Unheard(clock, self._tasks, self.watch, herald, sightings, routes)

    def start(self, agent: Agent, port: int) -> None:
        def obey(message: FromCoordinator) -> None:
            if isinstance(message, Welcome):
                agent.control.send(self.keyring.roll())
            elif isinstance(message, Roster):
                self.keyring.update(message)
                agent.tell_health()

        def follow_limits() -> None:
            self.watch.suspend(bool(agent.limits.resting))
            self.herald.gained()  # Peers may have been told that it has nothing.

        agent.control.received.connect(obey)
        agent.store.can_offer.connect(self.herald.gained)
        agent.access_point.can_offer.connect(self.herald.gained)
        agent.limits.changed.connect(follow_limits)
        follow_limits()
        self.blindness.began.connect(agent.tell_health)
        self.blindness.ended.connect(
            lambda spell: agent.reports.log(Gap(spell.start_s, spell.duration_s, spell.cause[:1000]))
        )
        agent.probe_radio = lambda: RadioHealth(self.blindness.total_s, self.problems())
        self.sightings.admits = agent.serving.admits
        self.herald.wants = lambda: bool(agent.wants)
        self.herald.holds = lambda: bool(agent.store.held or agent.access_point.segments)
        self.herald.set(port=port)
        for part in (self.watch, self.routes.cell, self.routes.hotspots):
            if part:
                self._tasks.spawn(part.run())

    def problems(self) -> list[str]:
        watch, cell, hotspots = self.watch, self.routes.cell, self.routes.hotspots
        faults = [watch.scan_fault or watch.advert_fault, cell and cell.fault, hotspots and hotspots.fault]
        problems = [str(fault) for fault in faults if fault]
        if self.keyring.number is None:
            problems.append("this device has no beacon key yet; it needs to reach the coordinator once")
        return problems

    async def stop(self) -> None:
        await self._tasks.stop()
        self.sightings.stop()
        self.routes.stop()
