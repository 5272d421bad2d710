"""What each peer was found not to have, which spares raising Wi-Fi to ask it again."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from machine.clock import Clock
from machine.tasks import backoff_s
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.units import DAY_S, MINUTE_S

MAX_DIGESTS = 100_000
TRUSTED_S = DAY_S
"""Inventory versions are few, and one may come round again."""
BACKOFF_S = 2 * MINUTE_S
LONGEST_BACKOFF_S = 30 * MINUTE_S


@dataclass
class _Answers:
    version: int = 0
    """Of the peer's inventory, when it was asked."""
    asked_s: float = 0.0
    digests: set[Digest] = field(default_factory=set)
    empty_hotspots: int = 0
    backoff_until_s: float = float("-inf")


class MissCache:
    """Remembers which segments a peer lacked, until its beacon shows a new inventory version."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._answers: dict[DeviceId, _Answers] = {}

    def is_known(self, peer: DeviceId, version: int, digests: Iterable[Digest]) -> bool:
        """Whether a peer with this inventory version is sure to offer none of these."""
        answers = self._answers.get(peer) or _Answers()
        return not version or (self._is_fresh(answers, version) and answers.digests.issuperset(digests))

    def unknown(self, peer: DeviceId, version: int, digests: list[Digest]) -> list[Digest]:
        """Those that a peer with this inventory version has not been found to lack."""
        answers = self._answers.get(peer) or _Answers()
        lacked = answers.digests if self._is_fresh(answers, version) else ()
        return [digest for digest in digests if digest not in lacked]

    def is_worth_a_hotspot(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        """A peer that keeps gaining other things is asked for the same ones less and less often."""
        answers = self._answers.get(peer) or _Answers()
        return self._clock.now() >= answers.backoff_until_s or not answers.digests.issuperset(digests)

    def note(
        self,
        peer: DeviceId,
        version: int,
        asked: Iterable[Digest],
        offered: Collection[Digest],
        *,
        is_costly: bool,
    ) -> None:
        answers, now_s = self._answers.pop(peer, None) or _Answers(), self._clock.now()
        if not self._is_fresh(answers, version):
            answers.version, answers.asked_s, answers.digests = version, now_s, set()
        answers.digests.update(asked)
        answers.digests.difference_update(offered)
        if offered:
            answers.empty_hotspots, answers.backoff_until_s = 0, now_s
        elif is_costly:
            answers.empty_hotspots += 1
            answers.backoff_until_s = now_s + backoff_s(answers.empty_hotspots, BACKOFF_S, LONGEST_BACKOFF_S)
        self._answers[peer] = answers
        while sum(len(kept.digests) for kept in self._answers.values()) > MAX_DIGESTS:
            del self._answers[next(iter(self._answers))]

    def _is_fresh(self, answers: _Answers, version: int) -> bool:
        return answers.version == version and self._clock.now() - answers.asked_s < TRUSTED_S
