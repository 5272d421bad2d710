"""The radio parts wired together, and to an agent."""

from collections.abc import Callable
from dataclasses import replace

from agent.agent import Agent
from agent.ports import Ports, RadioHealth
from agent.radio.beacons.busy_hours import BusyHours
from agent.radio.beacons.discovery import RadioDiscovery
from agent.radio.beacons.keyring import Keyring
from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.scan_cycle import ScanCycle
from agent.radio.beacons.scan_outages import ScanOutage, ScanOutages
from agent.radio.beacons.scan_pace import ScanPace
from agent.radio.beacons.sightings import Sightings
from agent.radio.link_activity import LinkActivity
from agent.radio.links.adhoc import AdhocCell
from agent.radio.links.dialer import Dialer
from agent.radio.links.hotspots import Hotspots
from agent.radio.links.peer_link import OnDemandPeerLink
from agent.radio.links.queries import Queries, may_offer
from agent.radio.news.news_links import NewsLinks
from agent.radio.news.own_news import OwnNews
from agent.radio.ports import RadioPorts
from agent.radio.settings import RadioSettings
from agent.uplink.control_link import Heard
from machine.tasks import Tasks
from protocol import direct_link
from protocol.address import Address
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.from_coordinator import Roster, Welcome
from protocol.messages.report_entries import Gap


class RadioStack:
    """Builds an agent that finds peers by their beacons, and raises Wi-Fi only when it has to."""

    def __init__(
        self,
        settings: RadioSettings,
        radio: RadioPorts,
        ports: Ports,
        make_agent: Callable[[Ports], Agent],
        device: DeviceId,
        fleet_fingerprint: bytes,
    ) -> None:
        """`make_agent` is given `ports`, with the radios' own discovery, peer link and health.

        Some callbacks reach parts that are built further down. None is called during construction.
        """
        clock, random, hurry = ports.clock, ports.random, self._hurry
        self.settings = settings
        self._tasks = tasks = Tasks()
        discovery = RadioDiscovery(clock, radio.connections)
        self.activity = activity = LinkActivity(clock, lambda: scan_cycle.follow_activity())
        self.keyring = keyring = Keyring(ports.journal, device, hurry)
        self.own_beacon = beacon = OwnBeacon(
            clock,
            random,
            keyring,
            radio.lan,
            lambda: bool(self.agent.wants or self.agent.page_fetcher.awaited),
            self._holds,
            lambda: self.own_news.tag,
            hurry,
        )
        self.sightings = sightings = Sightings(
            clock, keyring, settings, discovery.source(), lambda peer: self.agent.serving.admits(peer)
        )
        self.outages = ScanOutages(clock, ports.journal, lambda: self.agent.tell_health(), self._report)
        hours = BusyHours(clock, ports.journal)
        sightings.arrived.connect(hours.note_arrival)
        pace = ScanPace(settings, random, hours, beacon.wants, self._carries, self._holds)
        self.scan_cycle = scan_cycle = ScanCycle(
            clock, radio, settings, pace, beacon, activity, self.outages, sightings, self._is_at_rest
        )
        self.cell = self.hotspots = None
        if radio.wifi and settings.direct == "adhoc":
            self.cell = AdhocCell(clock, radio.wifi, beacon, direct_link.cell(fleet_fingerprint))
        if radio.wifi and settings.direct == "hotspot":
            queries = Queries(clock, beacon, lambda peer, wanted: may_offer(self.agent, peer, wanted))
            self.hotspots = Hotspots(
                *(clock, random, settings, radio.wifi, radio.connections, keyring, beacon, sightings),
                *(queries, self._call, scan_cycle.lull.end),
            )
            scan_cycle.began.connect(self.hotspots.check_adapter)
        self.dialer = Dialer(
            clock, tasks, radio, sightings, beacon, scan_cycle, activity, self.cell, self.hotspots
        )
        peers = OnDemandPeerLink(clock, ports.peers, self.dialer, sightings, activity)
        self.agent = make_agent(replace(ports, discovery=discovery, peers=peers, radio_health=self.health))
        self.own_news: OwnNews = OwnNews(self.agent)
        self._news_links = NewsLinks(clock, tasks, self.agent.off_grid, self.own_news, sightings, self.dialer)
        self._roster_parts: list[Digest] = []

    def start(self, port: int) -> None:
        """Call this once the agent has started, and serves peers on `port`."""
        self.agent.control.received.connect(self._obey)
        self.agent.store.can_offer.connect(self.own_beacon.note_new_inventory)
        self.agent.access_point.can_offer.connect(self.own_beacon.note_new_inventory)
        self.agent.limits.changed.connect(self._follow_limits)
        self.agent.bulletin.changed.connect(self._follow_bulletin)
        self.agent.encounters.peer_sighted.connect(self._news_links.note_link)
        self.own_news.changed.connect(self.own_beacon.follow_news)
        if self.hotspots:
            self.hotspots.taking_wifi.connect(self.own_news.follow_hotspot)
        self._watch_for_the_end_of_a_lull()
        self._follow_bulletin()
        self._follow_limits()
        self.own_beacon.set(port=port)
        for part in (self.scan_cycle, self.cell):
            if part:
                self._tasks.spawn(part.run())

    def health(self) -> RadioHealth:
        faults = [self.scan_cycle.scan_fault or self.scan_cycle.advert_fault]
        faults += [part.fault for part in (self.cell, self.hotspots) if part]
        problems = [str(fault) for fault in faults if fault]
        if self.keyring.number is None:
            problems.append("this device has no beacon key yet; it needs to reach the coordinator once")
        return RadioHealth(self.outages.total_s, problems)

    async def stop(self) -> None:
        await self._tasks.stop()
        if self.hotspots:
            await self.hotspots.stop()
        self.sightings.stop()
        self.dialer.stop()
        self.own_news.stop()

    def _watch_for_the_end_of_a_lull(self) -> None:
        """All that can change what the beacon says, or whether a repeated sighting matters."""
        agent, review = self.agent, self.scan_cycle.lull.review
        agent.control.received.connect(review)
        agent.control.went_offline.connect(review)
        agent.subscriber.changed.connect(review)
        agent.store.reconsidered.connect(review)
        agent.store.can_offer.connect(review)
        agent.store.changed.connect(review)
        agent.access_point.can_offer.connect(review)
        agent.limits.changed.connect(review)
        agent.pages.changed.connect(review)
        self.own_news.changed.connect(review)

    def _is_at_rest(self) -> bool:
        return self._news_links.is_at_rest and (not self.hotspots or self.hotspots.is_at_rest)

    def _hurry(self) -> None:
        self.scan_cycle.hurry()

    def _obey(self, message: Heard) -> None:
        if isinstance(message, Welcome):
            self.agent.control.send(self.keyring.request())
        elif isinstance(message, Roster):
            self.keyring.update(message)
            self.agent.tell_health()

    def _follow_bulletin(self) -> None:
        head = self.agent.bulletin.head
        if not head or self.agent.control.is_online:
            return
        parts = [head.admission, *head.roster]
        if parts != self._roster_parts and (roster := self.agent.bulletin.roster()):
            self._roster_parts = parts
            self.keyring.take_carried(roster)

    def _follow_limits(self) -> None:
        self.scan_cycle.suspend(bool(self.agent.limits.pause_reason))
        self.own_beacon.note_new_inventory()  # Peers may have been told that this device has nothing.

    async def _call(self, peer: DeviceId, address: Address) -> None:
        await self.dialer.call(peer, address)

    def _holds(self) -> bool:
        return bool(self.agent.store.held or self.agent.access_point.segments)

    def _carries(self) -> bool:
        store = self.agent.store
        return bool(store.carried) or not store.held.keys().isdisjoint(store.claims.relays.keys())

    def _report(self, outage: ScanOutage) -> None:
        self.agent.reports.log(Gap(outage.start_s, outage.duration_s, outage.cause[:1000]))
