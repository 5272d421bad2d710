"""This device's own beacon: what it says, and when it changes."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from msgspec.structs import replace

from agent.radio.beacons.keyring import Keyring
from agent.radio.ports import Lan
from machine.clock import Clock
from protocol.beacon import INVENTORY_VERSIONS, NONCES, Beacon, Step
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
    _hurry: Callable[[], None]
    """Is called for a change that cannot wait for the next scan."""

    def __post_init__(self) -> None:
        self.state = Beacon(number=0, inventory_version=self._random.randrange(1, INVENTORY_VERSIONS))
        """What the other parts have set. `record` fills in the rest."""
        self._has_new_inventory = False
        self._sealed: tuple[Beacon, bytes] | None = None
        self._record = b""
        self._rotate_at_s = 0.0

    def set(self, **fields: object) -> None:
        if (state := replace(self.state, **fields)) != self.state:
            self.state = state
            self._hurry()

    def take_step(self, step: Step, partner: int = 0) -> None:
        if (step, partner) != (self.state.step, self.state.partner):
            self.set(step=step, partner=partner, nonce=self._random.randrange(NONCES) if step else 0)

    def note_new_inventory(self, *_: object) -> None:
        self._has_new_inventory = True

    def record(self) -> bytes | None:
        """The same bytes until something in them changes, or they are due to rotate."""
        if self._keyring.number is None:
            return None
        if self._has_new_inventory:
            self._has_new_inventory = False
            self.state = replace(
                self.state, inventory_version=self.state.inventory_version % (INVENTORY_VERSIONS - 1) + 1
            )
        key, now_s = self._keyring.key, self._clock.now()
        beacon = replace(
            self.state,
            number=self._keyring.number,
            wants=self.wants(),
            inventory_version=self.state.inventory_version if self.holds() else 0,
            host=self._lan.own_host(),
        )
        if (beacon, key.secret) != self._sealed or now_s >= self._rotate_at_s:
            self._sealed = beacon, key.secret
            self._record = key.seal(replace(beacon, serial=self._keyring.next_serial()))
            # At uneven times, so that the moment of a change does not link the old record to the new.
            self._rotate_at_s = now_s + ROTATE_S * self._random.uniform(0.5, 1.0)
        return self._record
