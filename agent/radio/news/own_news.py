"""What this device's beacon says of the news that it has, and of its uplink."""

import hashlib
from contextlib import suppress

from agent.agent import Agent
from machine.clock import Timer
from machine.signal import Signal
from protocol import wire
from protocol.beacon import NewsTag
from protocol.errors import ProtocolError
from protocol.identity import DeviceId
from protocol.letters.letter import Kind, Letter, RequestsBody
from protocol.units import MINUTE_S

HICCUP_S = MINUTE_S
RETURN_S = 3 * MINUTE_S
"""After a hotspot, for the owner's network and then the coordinator to come back."""
LONGEST_DETOUR_S = 15 * MINUTE_S


class OwnNews:
    """Sums up the bulletin and the requests in transit. Reports are left out, since they never cease.

    An outage that this device's own hotspot causes is a detour. It changes neither the beacon nor the
    device's letter, or else each hotspot would be news that calls for the next.
    """

    def __init__(self, agent: Agent) -> None:
        self.changed: Signal[[]] = Signal()
        self.gist = 0
        """Equal on two devices that have no such news for each other."""
        self._agent, self._clock, self._control = agent, agent.ports.clock, agent.control
        self._mailbag = agent.off_grid.mailbag
        self._asking: dict[DeviceId, int] = {}
        """A hash of each letter that asks for something. To hold an empty one is as good as to hold none."""
        self._letters_hash = 0
        self._is_on_detour = False
        self._timer: Timer | None = None
        for sender in (*self._mailbag.senders("requests"), agent.ports.identity.device):
            self._follow_letter(sender, "requests")
        self._mailbag.changed.connect(self._follow_letter)
        agent.bulletin.changed.connect(self._sum_up)

    @property
    def is_off_grid(self) -> bool:
        since_s = self._control.offline_since_s
        return since_s is not None and not self._is_on_detour and self._clock.now() >= since_s + HICCUP_S

    @property
    def is_settled(self) -> bool:
        """Whether the tag stays as it is, however much time passes."""
        return self._control.offline_since_s is None or self.is_off_grid

    @property
    def is_returning(self) -> bool:
        """From a detour. It may have something to download for a letter before the next."""
        return self._is_on_detour and not self._control.is_online

    @property
    def tag(self) -> NewsTag:
        return NewsTag.of(self.gist, is_off_grid=self.is_off_grid)

    def follow_hotspot(self, is_up: bool) -> None:
        now_s, since_s = self._clock.now(), self._control.offline_since_s
        self.stop()
        if is_up:
            self._set_detour(since_s is None or (self._is_on_detour and now_s < since_s + LONGEST_DETOUR_S))
        elif self._is_on_detour:
            self._control.retry_now()
            self._timer = self._clock.call_at(now_s + RETURN_S, lambda: self._set_detour(False))

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _set_detour(self, is_on_detour: bool) -> None:
        self._is_on_detour = is_on_detour
        self._agent.off_grid.request_letter.expect_uplink(is_on_detour)

    def _follow_letter(self, sender: DeviceId, kind: Kind) -> None:
        if kind == "requests":
            self._letters_hash ^= self._asking.pop(sender, 0)
            if (held := self._mailbag.get(sender, kind)) and _asks(held.letter):
                self._asking[sender] = _hash(sender, held.letter.serial)
                self._letters_hash ^= self._asking[sender]
        self._sum_up()

    def _sum_up(self) -> None:
        bulletin = self._agent.bulletin
        self.gist = _hash(bulletin.serial, len(bulletin.lacking), self._letters_hash)
        self.changed.emit()


def _asks(letter: Letter) -> bool:
    with suppress(ProtocolError):
        body = wire.inflate(letter.body, RequestsBody)
        return bool(body.requests) and not body.has_uplink
    return False


def _hash(*values: object) -> int:
    return int.from_bytes(hashlib.blake2s(wire.encode(values), digest_size=7).digest())
