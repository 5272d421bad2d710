"""Sharing one download among the devices in range. It needs no coordinator.

Before a segment comes from the origin, the peers are asked whether they hold it, or are about to download it
too. Each segment then falls to one of them by lot, and the others pull it from that one.
"""

import asyncio
import hashlib
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

from msgspec.structs import replace

from agent.limits.owner_limits import OwnerLimits
from agent.peers.encounters import Encounters
from agent.peers.serving import Serving
from agent.peers.transfers import Transfers
from agent.ports import Payload, Ports
from agent.uplink.backlog import Job
from agent.uplink.control_link import ControlLink
from agent.uplink.metered_origin import MeteredOrigin
from machine.tasks import Tasks
from protocol.errors import JobFailed
from protocol.identity import DeviceId
from protocol.manifest import MAX_SEGMENT_BYTES, Digest
from protocol.messages.peer import MAX_ASK, Downloads
from protocol.units import MINUTE_S

SOON_S = 5.0
"""Deadlines this close together count as one."""
ANSWER_S = 8.0
FRESH_S = MINUTE_S
CHECK_S = 3.0
REMIND_S = 8.0
"""A peer that has sent nothing for so long is asked whether it still means to."""
AT_ONCE = 64
"""Segments in one question. The next are asked about when this device has done its share of these."""
STALL_S = 30.0
"""How long a peer may send nothing, beside the time that its own download should take."""
STREAM_STALL_S = 20.0
DISTRUST_S = 10 * MINUTE_S


@dataclass(eq=False)
class _Peer:
    takes: set[Digest] = field(default_factory=set)
    """The segments that it holds, or that have fallen to it."""
    heard_s: float = -math.inf
    is_silent: bool = False
    """Its last answer did not come. It is still asked, but the answer is not waited for."""
    distrusted_until_s: float = -math.inf


@dataclass(eq=False)
class Sharing:
    """Holds a download back while a peer is about to supply it, unless that peer stalls."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _limits: OwnerLimits
    _origin: MeteredOrigin
    _transfers: Transfers
    _serving: Serving
    _encounters: Encounters
    _is_due: Callable[[Digest, float], bool]
    """Whether this device will be able and due to download a segment by a time."""
    _on_release: Callable[[], None]

    def __post_init__(self) -> None:
        self._peers: dict[DeviceId, _Peer] = {}
        self._asked_s = OrderedDict[Digest, float]()
        self._unasked: dict[Digest, None] = {}
        self._is_asking = self._awaits_offers = False
        self._awaited: dict[DeviceId, int] = {}
        """The peers that a download has been left to since the last check, and what each had sent by then."""
        self._stalled_s, self._limit_s = 0.0, math.inf
        """For how long none of them has sent a segment, and how long that may go on."""

    @property
    def has_enough_to_ask(self) -> bool:
        """Later jobs need not be looked at until `on_release` is called."""
        return len(self._unasked) >= AT_ONCE

    def holds_back(self, job: Job, *, may_ask: bool) -> bool:
        """If so, `on_release` is called when that may have changed."""
        if job.waits == "no" or not self._encounters.in_range or not self._control.rules.shares_downloads:
            return False
        digest, now_s = job.segment.digest, self._ports.clock.now()
        if may_ask and self._limits.helps and self._asked_s.get(digest, -math.inf) < now_s - FRESH_S:
            if not self.has_enough_to_ask:
                self._unasked[digest] = None
            self._ask_soon()
            return True
        return self._is_left_to_a_peer(job, now_s)

    def answer(self, device: DeviceId, theirs: Downloads) -> Downloads:
        if not (self._control.rules.shares_downloads and self._limits.helps):
            return Downloads([], [], b"", False)
        self._take(device, theirs, theirs.due)
        own = self._own(theirs.due)
        return replace(
            own, coming=list({**self._serving.offer(device, theirs.due), **dict.fromkeys(own.coming)})
        )

    def downloaded(self, payloads: Mapping[Digest, Payload]) -> None:
        if self._control.rules.shares_downloads:
            self._serving.lend(payloads)

    def recheck(self) -> None:
        """A peer has answered a question for offers, or has sent all that it offered."""
        if self._awaits_offers:
            self._awaits_offers = False
            self._on_release()

    @cached_property
    def _ticket(self) -> bytes:
        return self._ports.random.randbytes(8)

    def _is_left_to_a_peer(self, job: Job, now_s: float) -> bool:
        digest, encounters = job.segment.digest, self._encounters
        for device in encounters.in_range:
            peer = self._peer(device)
            is_theirs = digest in peer.takes and peer.heard_s >= now_s - FRESH_S
            if now_s >= peer.distrusted_until_s and (
                is_theirs
                or encounters.offers(device, digest)
                or (job.waits == "yes" and encounters.is_asking(device))
            ):
                self._wait_for(device, job, is_downloading=is_theirs)
                return True
        return False

    def _wait_for(self, device: DeviceId, job: Job, *, is_downloading: bool) -> None:
        if not self._awaited:
            self._ports.clock.call_at(self._ports.clock.now() + CHECK_S, self._check)
            self._limit_s = STALL_S + 2 * MAX_SEGMENT_BYTES / self._origin.bytes_per_s
        if device not in self._awaited:
            self._awaited[device] = self._encounters.pulled(device)
        if job.waits != "yes" or not is_downloading:
            self._limit_s = min(self._limit_s, STALL_S if job.waits == "yes" else STREAM_STALL_S)
            self._awaits_offers |= not is_downloading

    def _check(self) -> None:
        """The clock runs for all peers together, so that two cannot hold a download back by turns."""
        now_s, limit_s, in_range = self._ports.clock.now(), self._limit_s, self._encounters.in_range
        awaited = {device: pulled for device, pulled in self._awaited.items() if device in in_range}
        self._awaited = {}
        has_come = any(self._encounters.pulled(device) > pulled for device, pulled in awaited.items())
        self._stalled_s = 0.0 if has_come else self._stalled_s + CHECK_S
        for device in in_range if self._stalled_s > limit_s else awaited:
            peer = self._peer(device)
            if self._stalled_s > limit_s:
                peer.distrusted_until_s = now_s + DISTRUST_S
            elif min(self._stalled_s, now_s - peer.heard_s) > REMIND_S and peer.takes:
                due = (digest for digest in sorted(peer.takes) if self._is_due(digest, now_s))
                self._tasks.spawn(self._ask(device, self._own(list(islice(due, AT_ONCE)))))
        self._on_release()
        if not self._awaited and not self._is_asking:
            self._stalled_s = 0.0

    def _ask_soon(self) -> None:
        if not self._is_asking:
            self._is_asking = True
            self._tasks.spawn(self._ask_all())

    async def _ask_all(self) -> None:
        digests = list(self._unasked)
        own, now_s = self._own(digests), self._ports.clock.now()
        in_range = self._encounters.in_range
        self._peers = {
            key: one for key, one in self._peers.items() if key in in_range or one.distrusted_until_s > now_s
        }
        try:
            devices = [one for one in in_range if self._peer(one).distrusted_until_s < now_s]
            silent = [one for one in devices if self._peer(one).is_silent]
            for device in silent:
                self._tasks.spawn(self._ask(device, own))
            await asyncio.gather(*(self._ask(device, own) for device in devices if device not in silent))
        finally:
            self._is_asking, now_s = False, self._ports.clock.now()
            while self._asked_s and next(iter(self._asked_s.values())) < now_s - FRESH_S:
                self._asked_s.popitem(last=False)
            self._asked_s.update(dict.fromkeys(digests, now_s))
            self._unasked.clear()
        self._on_release()

    async def _ask(self, device: DeviceId, own: Downloads) -> None:
        # What the peer claims by a question of its own meanwhile is newer than its answer to this one.
        in_doubt = self._peer(device).takes.intersection(own.due)
        try:
            async with asyncio.timeout(ANSWER_S):
                self._take(device, await self._ports.peers.share(device, own), in_doubt)
        except (JobFailed, TimeoutError) as error:  # An agent of release 0.1.0 refuses the question.
            peer = self._peer(device)
            peer.is_silent, peer.takes = isinstance(error, TimeoutError), set()

    def _own(self, digests: list[Digest]) -> Downloads:
        soon_s = self._ports.clock.now() + SOON_S
        due = sorted({digest for digest in digests if self._is_due(digest, soon_s)})
        # A segment stops being due when it is delivered, and may then still be on its way into the store.
        coming = list(filter(self._transfers.is_running, digests))
        return Downloads(due, coming, self._ticket, not self._ports.origin.metered)

    def _take(self, device: DeviceId, theirs: Downloads, in_doubt: Iterable[Digest]) -> None:
        """Note which segments are left to that peer. Those in doubt are not, unless it claims them again."""
        peer, now_s, is_free = self._peer(device), self._ports.clock.now(), not self._ports.origin.metered
        if peer.heard_s < now_s - FRESH_S or len(peer.takes) > MAX_ASK:
            peer.takes = set()
        peer.takes.difference_update(in_doubt)
        peer.takes.update(theirs.coming)
        for digest in theirs.due:
            if (theirs.is_free, _draw(theirs.ticket, digest)) > (is_free, _draw(self._ticket, digest)):
                peer.takes.add(digest)
        peer.heard_s, peer.is_silent = now_s, False

    def _peer(self, device: DeviceId) -> _Peer:
        return self._peers.get(device) or self._peers.setdefault(device, _Peer())


def _draw(ticket: bytes, digest: Digest) -> bytes:
    return hashlib.sha256(ticket + digest).digest()
