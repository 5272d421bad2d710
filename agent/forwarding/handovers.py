"""A contact under a forwarding policy: tell, offer, take, and confirm what was delivered."""

import math
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from agent.events import PeerDropped
from agent.forwarding.checked_policy import decode_state
from agent.forwarding.copies import MAX_COPIES, Copies, Held
from agent.limits.owner_limits import OwnerLimits
from agent.off_grid import OffGrid
from agent.peers.encounters import SHUN_S, Encounters
from agent.peers.transfers import Transfers
from agent.ports import Ports
from agent.requests.subscriber import Subscriber
from agent.storage.relay import Relay
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.tasks import Chore, Tasks
from protocol.accounting import Source
from protocol.errors import ProtocolError, Refused
from protocol.identity import DeviceId
from protocol.manifest import Segment
from protocol.messages.handover import MAX_OFFERS, CopyId, Handover, HandoverAnswer, Label


@dataclass(eq=False)
class _Contact:
    peer: DeviceId
    chore: Chore
    told: bytes | None = None
    has_heard: bool = False
    is_taking: bool = False
    judged: set[CopyId] = field(default_factory=set)
    """This device's copies that the policy has been asked about, or that the peer is known to have."""
    unsent: list[Held] = field(default_factory=list)
    offered: dict[CopyId, int] = field(default_factory=dict)
    """Each with how often it had been handed over by then."""
    offers: dict[CopyId, tuple[Label, float]] = field(default_factory=dict)
    """The peer's, each with its deadline."""
    awaited: dict[CopyId, Label] = field(default_factory=dict)
    """The peer's copies for this device's own requests, which pull them as they would from any holder."""


@dataclass(eq=False)
class Handovers:
    """Keeps one task for each peer in range. A device that does not help still tells and hears."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _reports: Reports
    _limits: OwnerLimits
    _store: Store
    _relay: Relay
    _subscriber: Subscriber
    _transfers: Transfers
    _encounters: Encounters
    _off_grid: OffGrid

    def __post_init__(self) -> None:
        self._clock, carrying = self._ports.clock, self._off_grid.carrying
        self._policy = self._off_grid.policy
        self.copies = Copies(self._ports, self._policy, self._store, self._relay, carrying)
        self._contacts: dict[DeviceId, _Contact] = {}
        self._shunned_until_s: dict[DeviceId, float] = {}
        # As a chore, since the store signals in the middle of a write.
        reviewing = Chore(self._tasks, self._review)
        self._store.changed.connect(lambda _: reviewing.begin())
        self._control.received.connect(lambda _: reviewing.begin())
        carrying.changed.connect(reviewing.begin)
        self.copies.gained.connect(self._talk_to_all)
        self._limits.changed.connect(self._talk_to_all)
        self._subscriber.changed.connect(self._follow_requests)
        self._encounters.peer_sighted.connect(self._sighted)
        self._encounters.peer_lost.connect(self._lost)

    def answer(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        if not (contact := self._contacts.get(peer)):
            raise Refused("this device has not sighted that one; it will call when it has")
        if step.told is not None:
            if step.policy != self._policy.name:
                raise Refused("this device runs another forwarding policy")
            self._hear(contact, step.told)
            return HandoverAnswer(contact.told)
        for label in step.offers:
            self._note_offer(contact, label)
        for key in step.delivered:
            if (held := self.copies.held.get(key)) and held.copy.subscriber == peer:
                self.copies.drop(held, keep_bytes=self._policy.delivered(held.copy))
        if step.offers:
            contact.chore.begin()
        return HandoverAnswer(granted=self._grant(contact, step.pulled) if step.pulled else None)

    async def _review(self) -> None:
        self.copies.review()

    def _sighted(self, peer: DeviceId) -> None:
        if self._clock.now() >= self._shunned_until_s.get(peer, -math.inf):
            if peer not in self._contacts:
                self._contacts[peer] = _Contact(peer, Chore(self._tasks, partial(self._talk, peer)))
            self._contacts[peer].chore.begin()

    def _lost(self, peer: DeviceId) -> None:
        if (contact := self._contacts.pop(peer, None)) and contact.is_taking:
            self._transfers.interrupt(peer)

    def _talk_to_all(self) -> None:
        for contact in self._contacts.values():
            contact.chore.begin()

    def _follow_requests(self) -> None:
        for contact in self._contacts.values():
            if contact.awaited:
                contact.chore.begin()

    async def _talk(self, peer: DeviceId) -> None:
        if not (contact := self._contacts.get(peer)):
            return
        try:
            if not contact.has_heard:
                answer = await self._call(contact, Handover(self._policy.name, self._tell(contact)))
                if answer.told is None:
                    raise ProtocolError("its forwarding policy told nothing")
                self._hear(contact, answer.told)
            await self._offer(contact)
            await self._confirm(contact)
            if contact.offers:
                contact.chore.begin()  # One at a time, so that this device's own offers do not wait for all.
                await self._take(contact, *contact.offers.pop(next(iter(contact.offers))))
        except ProtocolError as error:
            self._contacts.pop(peer, None)
            self._shunned_until_s[peer] = self._clock.now() + SHUN_S
            self._ports.observe(PeerDropped(peer, str(error)))
            self._reports.add_liar(peer)

    def _tell(self, contact: _Contact) -> bytes:
        if contact.told is None:
            contact.told = self._policy.tell(contact.peer)
        return contact.told

    def _hear(self, contact: _Contact, told: bytes) -> None:
        if not contact.has_heard:
            self._tell(contact)
            self._policy.hear(contact.peer, told)
            contact.has_heard = True
            self.copies.reprice()
            contact.chore.begin()

    async def _offer(self, contact: _Contact) -> None:
        peer, copies = contact.peer, self.copies
        if not self._limits.helps:
            return
        if len(contact.judged) > 2 * MAX_COPIES:  # A contact may last for months.
            contact.judged &= copies.held.keys()
            contact.offered = {key: count for key, count in contact.offered.items() if key in copies.held}
        for key in [key for key in copies.held if key not in contact.judged]:
            contact.judged.add(key)
            if (held := copies.held[key]).copy.subscriber == peer or self._policy.gives(held.copy, peer):
                contact.offered[key] = held.handovers
                contact.unsent.append(held)
        contact.unsent.sort(key=lambda held: (-held.worth, held.copy.deadline_s))
        while some := contact.unsent[:MAX_OFFERS]:
            await self._call(contact, Handover(offers=[copies.label_of(held, "gives") for held in some]))
            del contact.unsent[: len(some)]

    def _note_offer(self, contact: _Contact, label: Label) -> None:
        decode_state(label.state)
        if len(contact.offers) + len(contact.awaited) < MAX_COPIES:
            if label.subscriber == self._ports.identity.device:
                contact.awaited[label.id] = label
            elif self._limits.helps and label.id not in self.copies.held:
                contact.offers[label.id] = label, self._clock.now() + label.patience_s

    async def _take(self, contact: _Contact, label: Label, deadline_s: float) -> None:
        peer, digest, transfers = contact.peer, label.digest, self._transfers
        # The owner's own request goes by its manifest, and by no peer's word on the size.
        is_busy = transfers.is_running(digest) or self._subscriber.wants(digest)
        if is_busy or not (self._limits.helps and self.copies.expect(label, deadline_s)):
            return
        granted, contact.is_taking = None, True
        try:
            with suppress(Refused):  # It has dropped the segment since.
                if self._store.wants(digest):
                    source = Source.RELAY if label.hops else Source.SEED
                    pull = partial(self._ports.peers.pull, peer)
                    await transfers.fetch([Segment(digest, label.size_bytes)], source, peer, pull)
                if digest in self._store.held:
                    granted = (await self._call(contact, Handover(pulled=label.id))).granted
                    contact.judged.add(label.id)
        finally:
            contact.is_taking = False
            self.copies.settle(label.id, granted)

    def _grant(self, contact: _Contact, key: CopyId) -> bytes | None:
        held, handovers = self.copies.held.get(key), contact.offered.pop(key, None)
        if not held or handovers is None or held.copy.subscriber == contact.peer:
            return None
        if handovers != held.handovers and not self._policy.gives(held.copy, contact.peer):
            return None
        return self.copies.hand_over(held, contact.peer)

    async def _confirm(self, contact: _Contact) -> None:
        in_letter = self._off_grid.request_letter.requests
        while done := list(
            islice(
                (key for key, one in contact.awaited.items() if not self._lacks(one, in_letter)), MAX_OFFERS
            )
        ):
            await self._call(contact, Handover(delivered=done))
            for key in done:
                del contact.awaited[key]

    def _lacks(self, label: Label, in_letter: Container[str]) -> bool:
        """A letter also asks for pins and subscriptions, which are no requests yet."""
        if assembly := self._subscriber.assemblies.get(label.request):
            return label.digest in assembly.missing
        request = self._subscriber.requests.get(label.request)
        return request.is_open if request else label.request in in_letter

    async def _call(self, contact: _Contact, step: Handover) -> HandoverAnswer:
        if self._contacts.get(contact.peer) is not contact:
            raise Refused("that contact has ended")
        return await self._ports.peers.hand_over(contact.peer, step)
