"""Noticing that several agents run with one key, as they do from copies of one card.

A second hello is usually a restart or a new network, and the old connection is dead. So the new one takes
over at once, and the two are then probed in turn. An agent has one connection: if both answer, there are two.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from coordinator.fleet.devices import Connection, Device
from machine.clock import Clock, Timer
from protocol import wire
from protocol.messages.control import CLONE_REMEDY
from protocol.messages.from_coordinator import Cloned, FromCoordinator, Probe

log = logging.getLogger(__name__)

ANSWER_S = 30.0
REDIAL_S = 90.0
"""An agent that has been hung up on is back within this."""
PROBES = 3
"""Of the old connection, the new, and the old again. An answer that was merely late passes only the first."""
MAX_WAITING = 3


class Caller(NamedTuple):
    """A connection that has said hello."""

    connection: Connection
    is_current: bool
    """Its agent knows `Probe` and `Cloned`."""


@dataclass(eq=False)
class Clones:
    """Says which of one device's connections is served. Those of its clones wait, and displace nobody."""

    _device: Device
    _clock: Clock
    _old_probe: Callable[[Device], FromCoordinator]
    """Makes a message that an agent of release 0.1.0 always answers."""

    def __post_init__(self) -> None:
        self._served: Caller | None = None
        self._displaced: Caller | None = None
        self._waiting: list[Caller] = []
        self._answers = 0
        self._timer: Timer | None = None

    def admit(self, caller: Caller) -> bool:
        """Returns whether it is the one to be served."""
        device, before = self._device, self._served
        if before and device.connection is before.connection and before.connection is not caller.connection:
            if device.is_cloned:
                self._keep_waiting(caller)
                return False
            self._drop_displaced()
            self._displaced, self._answers = before, 0
            self._probe(before)
        self._served, device.connection = caller, caller.connection
        return True

    def is_aside(self, connection: Connection) -> bool:
        """Whether it is open without being served."""
        return any(one and one.connection is connection for one in (self._displaced, *self._waiting))

    def answered(self, connection: Connection) -> None:
        served, displaced = self._served, self._displaced
        if not served or not displaced or connection is not (displaced, served)[self._answers % 2].connection:
            return
        self._answers += 1
        if self._answers < PROBES:
            self._probe((displaced, served)[self._answers % 2])
            return
        log.warning("device %s runs as more than one agent; %s", self._device.id, CLONE_REMEDY)
        self._displaced, self._device.is_cloned = None, True
        _tell(served, Cloned(is_cloned=True, is_served=True))
        self._keep_waiting(displaced)
        if not displaced.is_current:
            displaced.connection.hang_up()  # Only that tells it that it is no longer served.

    def closed(self, connection: Connection) -> None:
        if self._served and self._served.connection is connection:
            self._served = None
            if self._device.connection is connection:
                self._device.connection = None
            self._drop_displaced()
            self._clear()
        elif self._displaced and self._displaced.connection is connection:
            self._displaced = None
        elif gone := next((one for one in self._waiting if one.connection is connection), None):
            self._waiting.remove(gone)
            if not self._waiting and gone.is_current:
                self._clear()
            elif not self._waiting:
                self._set_timer(REDIAL_S, self._clear)  # An old agent redials when no welcome comes.

    def _probe(self, caller: Caller) -> None:
        caller.connection.send(wire.encode(Probe() if caller.is_current else self._old_probe(self._device)))
        self._set_timer(ANSWER_S, self._drop_displaced)

    def _keep_waiting(self, caller: Caller) -> None:
        self._cancel_timer()
        _tell(caller, Cloned(is_cloned=True, is_served=False))
        self._waiting.append(caller)
        if len(self._waiting) > MAX_WAITING:
            self._waiting.pop(0).connection.hang_up()

    def _drop_displaced(self) -> None:
        if displaced := self._displaced:
            self._displaced = None
            displaced.connection.hang_up()

    def _clear(self) -> None:
        """Any that still wait dial again, and the first is served."""
        self._cancel_timer()
        if self._device.is_cloned:
            log.info("one of the agents that ran as device %s has gone", self._device.id)
            self._device.is_cloned = False
            for caller in filter(None, (self._served, *self._waiting)):
                _tell(caller, Cloned(is_cloned=False, is_served=caller is self._served))
            while self._waiting:
                self._waiting.pop().connection.hang_up()

    def _set_timer(self, delay_s: float, callback: Callable[[], None]) -> None:
        self._cancel_timer()
        self._timer = self._clock.call_at(self._clock.now() + delay_s, callback)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


def _tell(caller: Caller, message: Cloned) -> None:
    if caller.is_current:
        caller.connection.send(wire.encode(message))
