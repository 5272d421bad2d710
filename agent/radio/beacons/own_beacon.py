"""This device's own beacon: what it says, and when it changes."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from msgspec.structs import replace

from agent.radio.beacons.keyring import Keyring
from agent.radio.ports import Lan
from machine.clock import Clock
from protocol.beacon import INVENTORY_VERSIONS, NONCES, Beacon, BeaconKey, NewsTag, Step
from protocol.units import MINUTE_S

ROTATE_S = 15 * MINUTE_S


@dataclass(eq=False)
class OwnBeacon:
    """Builds and seals the record that this device advertises."""

    _clock: Clock
    _random: Random
    _keyring: Keyring
    _lan: Lan
    wants: Callable[[], bool]
    holds: Callable[[], bool]
    _news: Callable[[], NewsTag]
    _hurry: Callable[[], None]
    """Is called for a change that cannot wait for the next scan."""

    def __post_init__(self) -> None:
        self.state = Beacon(number=0, inventory_version=self._random.randrange(1, INVENTORY_VERSIONS))
        """What the other parts have set. `record` fills in the rest."""
        self._has_new_inventory = False
        self._sealed: tuple[Beacon, BeaconKey, NewsTag] | None = None
        self._old_key: BeaconKey | None = None
        self._record = b""
        self.rotates_s = 0.0
        """From when on the next record is due, even if it says the same."""
        self._rotation_random = Random(self._random.getrandbits(128))

    def set(self, **fields: object) -> None:
        if (state := replace(self.state, **fields)) != self.state:
            self.state = state
            self._hurry()

    def take_step(self, step: Step, partner: int = 0, key: BeaconKey | None = None, wanted: int = 0) -> None:
        """`key` is the partner's. While this device deals with one that has an old key, it uses that too."""
        self._old_key = key if key and key is not self._keyring.key else None
        if (step, partner) != (self.state.step, self.state.partner):
            self.set(step=step, partner=partner, nonce=self._random.randrange(NONCES) if step else 0)
        self.set(wanted=wanted)

    def note_new_inventory(self, *_: object) -> None:
        self._has_new_inventory = True
        self.set(declines=None)  # The caller would take it for true of the new version.

    def follow_news(self) -> None:
        if self._sealed and self._sealed[2] != self._news():
            self._hurry()

    def record(self) -> bytes | None:
        """The same bytes until something in them changes, or they are due to rotate."""
        if self._keyring.number is None:
            return None
        if self._has_new_inventory:
            self._has_new_inventory = False
            self.state = replace(
                self.state, inventory_version=self.state.inventory_version % (INVENTORY_VERSIONS - 1) + 1
            )
        if (content := self._content()) != self._sealed:
            self._sealed, self.rotates_s = content, self._clock.now()
        return self.rotated(self._clock.now())

    def rotated(self, at_s: float) -> bytes:
        """The last record, sealed anew if it was due to rotate by then."""
        if self._sealed and self.rotates_s <= at_s:
            beacon, key, news = self._sealed
            self._record = key.seal(replace(beacon, serial=self._keyring.next_serial(news)))
            while self.rotates_s <= at_s:
                # At uneven times, so that the moment of a change does not link the old record to the new.
                self.rotates_s += ROTATE_S * self._rotation_random.uniform(0.5, 1.0)
        return self._record

    def is_current(self) -> bool:
        """Whether the last record still says all that there is to say."""
        return not self._has_new_inventory and self._content() == self._sealed

    def _content(self) -> tuple[Beacon, BeaconKey, NewsTag]:
        beacon = replace(
            self.state,
            number=self._keyring.number,
            wants=self.wants(),
            inventory_version=self.state.inventory_version if self.holds() else 0,
            host=self._lan.own_host(),
        )
        if beacon.step is Step.HOSTING:
            beacon = replace(beacon, declines=None)
        elif beacon.declines is not None:  # It goes before a query, or two that query each other would wait.
            beacon = replace(beacon, wanted=0)
        return beacon, self._old_key or self._keyring.key, self._news()
