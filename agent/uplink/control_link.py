"""The agent's end of the control link: stay connected, and pass messages both ways."""

import asyncio
import logging
from collections.abc import Callable
from typing import TypeVar, get_args

from agent.journal_table import JournalTable
from agent.listings.shorthand import Shorthand
from agent.ports import Channel, Ports
from machine.signal import Signal
from machine.tasks import backoff_s, report_bug, wait_for
from protocol import wire
from protocol.accounting import Ledger, UplinkBytes
from protocol.errors import JobFailed, ProtocolError, Refused, Unreachable, unexpected
from protocol.listings.page_index import PageIndex
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.messages.control import CLONE_REMEDY
from protocol.messages.from_agent import Alive, FromAgent
from protocol.messages.from_coordinator import (
    Cloned,
    Found,
    FromCoordinator,
    Listing,
    PageData,
    Probe,
    Rules,
    Welcome,
)
from protocol.messages.in_ranges import (
    OrderIn,
    SeedingIn,
    SentByAgent,
    SentByCoordinator,
    WithdrawnIn,
    WorthsIn,
)
from protocol.messages.off_grid import OffGridAnswer
from protocol.messages.packing import Packing

log = logging.getLogger(__name__)

Answer = Found | Listing | PageData | OffGridAnswer
A = TypeVar("A", bound=Answer)
Heard = FromCoordinator | SeedingIn
_IN_RANGES = OrderIn, WorthsIn, WithdrawnIn
_FOR_THE_LINK = frozenset([Welcome, Probe, Cloned, *get_args(Answer)])

CONNECT_S = 5.0
ANSWER_S = 30.0
STEADY_S = 60.0
WELCOME_S = 600.0
CLONED = f"another agent runs as this device, from a copy of its card or folder; {CLONE_REMEDY}"


async def _before_welcome(channel: Channel) -> bytes:
    try:
        async with asyncio.timeout(WELCOME_S):
            return await channel.receive()
    except TimeoutError as error:
        raise Unreachable("no welcome came") from error


class _Question:
    def __init__(self) -> None:
        self.settled = asyncio.Event()
        self.answer: Answer | None = None


class ControlLink:
    """The connection to the coordinator. It reconnects with back-off, and matches answers to questions."""

    def __init__(
        self, ports: Ports, ledger: Ledger, carried: UplinkBytes, pages: PageIndex, greet: Callable[[], None]
    ) -> None:
        """`greet` sends the first messages of each connection."""
        self.received: Signal[[Heard]] = Signal()
        self.went_offline: Signal[[]] = Signal()
        self.is_online = False
        self.offline_since_s: float | None = None
        """None also until the first attempt has failed."""
        self.heard_s = ports.clock.now()
        self._is_refused = self._is_silent = False
        self.fault: str | None = None
        self.is_cloned = False
        self.tried = asyncio.Event()
        """Set when the attempt to connect that is under way has succeeded or failed."""
        self._table = JournalTable(ports.journal, "fleet rules", tuple[int, Rules])
        self.segment_bytes, self.rules = self._table.load().get("last", (DEFAULT_SEGMENT_BYTES, Rules()))
        """From the latest welcome. They hold offline too."""
        self._ports = ports
        self._greet = greet
        self._ledger = ledger
        self._carried = carried
        self._channel: Channel | None = None
        self._packing = Packing()
        self.shorthand = Shorthand(ports.clock, pages, self._send)
        self._receiving: asyncio.Timeout | None = None
        self._failures = self._frames = self._stalls = 0
        self._hurry = asyncio.Event()
        self._questions: dict[int, _Question] = {}
        self._last_ref = 0

    @property
    def is_shut_out(self) -> bool:
        """The coordinator is there, and will not serve this agent: it is revoked, or a clone."""
        return self._is_refused or (self.is_cloned and not self.is_online and not self.fault)

    async def run(self) -> None:
        while True:
            try:
                await self._stay_connected()
            except JobFailed as error:
                if self.fault is None and not self._ports.uplink.is_down:
                    log.warning("%s; trading with peers meanwhile", error)
                self.fault, self._is_refused = str(error), isinstance(error, Refused)
            except Exception as error:
                report_bug(error)
                self.fault = unexpected(error)
            self._note_offline()
            self._failures += 1
            self._hurry.clear()
            self.tried.set()
            # The jitter keeps a fleet from reconnecting in step after an outage.
            delay_s = backoff_s(self._failures, 0.5, 60.0) * self._ports.random.uniform(0.5, 1.0)
            if self._ports.uplink.is_down:
                await self._hurry.wait()
            else:
                await wait_for(self._hurry, self._ports.clock, delay_s)
            self.tried.clear()

    def retry_now(self) -> None:
        self._hurry.set()

    def send(self, message: FromAgent) -> None:
        """Send if connected. Whatever matters is said again on the next connection."""
        if self._channel:
            self.shorthand.say(message)

    async def ask(self, question: Callable[[int], FromAgent], kind: type[A] | tuple[type[A], ...]) -> A:
        """`question` is given its reference."""
        if not self.is_online and not (self.is_cloned and self._channel):
            await self._try_at_once()
        if self.is_online:
            ref = self._last_ref = self._last_ref + 1
            asked = self._questions[ref] = _Question()
            try:
                self.send(question(ref))
                await self._await_answer(asked)
            finally:
                del self._questions[ref]
            if isinstance(asked.answer, kind):
                return asked.answer
            if asked.answer:
                raise ProtocolError("the coordinator answered another question")
        raise Unreachable(self.fault or (CLONED if self.is_cloned else "the coordinator does not answer"))

    async def _await_answer(self, asked: _Question) -> None:
        """A link that brings nothing at all is given up, long before a heartbeat would show it to be dead."""
        frames = self._frames
        await wait_for(asked.settled, self._ports.clock, backoff_s(self._stalls + 1, ANSWER_S, WELCOME_S))
        if asked.answer:
            self._stalls = 0
        elif frames == self._frames and self._receiving and not self._receiving.expired():
            self._stalls, self._is_silent = (
                self._stalls + 1,
                True,
            )  # It may only be slow, so the next waits longer.
            self._receiving.reschedule(asyncio.get_running_loop().time())
            await asked.settled.wait()

    async def _try_at_once(self) -> None:
        """A network that swallows the attempt is waited for once, and not for each question."""
        self.tried.clear()
        self._hurry.set()
        if not self._is_silent:
            await wait_for(self.tried, self._ports.clock, CONNECT_S)
            self._is_silent = not self.tried.is_set()
            if self._is_silent:
                self._note_offline()

    def follow_rules(self, rules: Rules) -> None:
        self.rules = rules
        self._table.note({"last": (self.segment_bytes, rules)})

    def _note_offline(self) -> None:
        if self.offline_since_s is None:
            self.offline_since_s = self._ports.clock.now()
            self.went_offline.emit()

    async def _stay_connected(self) -> None:
        channel = self._channel = await self._ports.uplink.connect()
        self._packing = Packing()
        opened_s = self._ports.clock.now()
        try:
            self._greet()
            async with asyncio.timeout(None) as self._receiving:
                await self._receive(channel)
        except TimeoutError as error:
            raise Unreachable("the coordinator does not answer") from error
        except Unreachable as error:
            raise Unreachable("the link to the coordinator closed") from error
        finally:
            self._channel = self._receiving = None
            self.shorthand.flush()  # To nowhere, so that it does not come before the next hello.
            self.is_online = False
            # A coordinator that accepts and then hangs up must not draw a storm over a metered link.
            if self._ports.clock.now() - opened_s > STEADY_S:
                self._failures = 0
            if self._is_silent:
                self._note_offline()  # Closing a dead link takes a while.
            for question in self._questions.values():
                question.settled.set()
            await channel.close()

    async def _receive(self, channel: Channel) -> None:
        while True:
            is_answered = self.is_online or (self.is_cloned and not self.fault)
            frame = await (channel.receive() if is_answered else _before_welcome(channel))
            self._frames, self.heard_s = self._frames + 1, self._ports.clock.now()
            self._count(frame)
            message = wire.decode_any(self._packing.unpack(frame), SentByCoordinator)
            if isinstance(message, _IN_RANGES):
                message = self.shorthand.expand(message)
            if type(message) in _FOR_THE_LINK:
                self._take(message)
            self.received.emit(message)

    def _send(self, message: SentByAgent) -> None:
        if self._channel and not self._ports.uplink.is_down:
            frame = self._packing.pack(wire.encode(message))
            self._count(frame)
            self._channel.send(frame)

    def _count(self, frame: bytes) -> None:
        self._ledger.control += len(frame)
        self._carried.add_control(len(frame), is_metered=self._ports.origin.metered)

    def _take(self, message: Heard) -> None:
        if isinstance(message, Welcome):
            if not self.is_online:
                log.info("connected to the coordinator")
                self._set_cloned(False)
            self.is_online, self.fault, self.offline_since_s = True, None, None
            self._is_refused = self._is_silent = False
            self.segment_bytes = message.segment_bytes
            self.follow_rules(message.rules)
            self.tried.set()
        elif isinstance(message, Probe):
            self.send(Alive())
        elif isinstance(message, Cloned):
            self._set_cloned(message.is_cloned)
            self.is_online, self.fault = self.is_online and message.is_served, None
            self.tried.set()
        elif isinstance(message, Answer) and (question := self._questions.get(message.ref)):
            question.answer = message
            question.settled.set()

    def _set_cloned(self, is_cloned: bool) -> None:
        if is_cloned and not self.is_cloned:
            log.warning("%s", CLONED)
        elif self.is_cloned and not is_cloned:
            log.info("the other agent that ran as this device has gone")
        self.is_cloned = is_cloned
