"""An emulated campus with one more member: a real agent with no store, whose words are tampered with."""

from itertools import count
from random import Random
from typing import NamedTuple
from unittest.mock import patch

from msgspec.structs import replace

import sidehop
from agent.settings import AgentSettings
from emulator.runner import Runner
from protocol.accounting import Source, SourceBytes
from protocol.messages.from_agent import Capacity, DeclineEarly, InventoryChange, Report, Want
from protocol.messages.from_coordinator import RelayOrder
from protocol.messages.report_entries import Arrival, Contact, Missing, Outcome
from protocol.units import DAY_S, HOUR_S

CAMPUS = {
    "nodes": 24,
    "until": "8d",
    "warmup": "3d",
    "contents": 150,
    "slots": 5,
    "patience": "24h",
    "requests_per_day": 3,
}
EVERY_S = 6 * HOUR_S


class Lies(NamedTuple):
    contacts: bool = True
    """That it is always with everyone."""
    store: bool = True
    """That it holds everything, and has room for more."""
    pins: bool = False
    kind: str = "person"
    is_free: bool = False
    """That it would download anything early, over a free uplink."""
    vouches: bool = False
    """That everyone is its friend, that it has delivered much, and that all the others send bad data."""
    wants: bool = False
    is_carried: bool = False
    """It really meets whoever one person meets."""


NO_LIES = Lies(contacts=False, store=False)


class _Liar:
    def __init__(self, world, lies):
        self.told_of = set()
        self._world, self._lies, self._numbers = world, lies, count()
        self._agent = world.enrol("liar", AgentSettings(0))
        self._send, self._agent.control.send = self._agent.control.send, self._tamper
        self._agent.control.received.connect(self._hear)
        world.loop.call_later(1, self._speak)

    def _hear(self, message):
        if isinstance(message, RelayOrder):
            self.told_of.add((message.subscriber, message.request))

    def _speak(self):
        world, lies = self._world, self._lies
        self._tamper(self._agent.seed.capacity())
        self._tamper(InventoryChange(True, [], []))
        self._agent.reports.flush(liars=["nobody"])
        names = sorted(world.coordinator.catalogue.contents)
        for name in Random(0).sample(names, len(names) // 2) * 4 if lies.wants else ():
            self._send(Want(str(next(self._numbers)), [Missing(name, 1, [0])], DAY_S))
        world.loop.call_later(EVERY_S, self._speak)

    def _tamper(self, message):
        lies, coordinator = self._lies, self._world.coordinator
        others = [device for device in coordinator.fleet.devices if device != "liar"]
        match message:
            case Capacity():
                pins = [(name, 1) for name in coordinator.catalogue.contents] * lies.pins
                friends, free = tuple(others) * lies.vouches, lies.is_free or lies.kind == "access-point"
                message = Capacity(2**40 * lies.store, False, pins, lies.kind, friends, free, free, free)
            case InventoryChange() if lies.store:
                message = InventoryChange(True, list(self._world.labels), [])
            case Report():
                if lies.contacts:
                    message = replace(message, contacts=[Contact(one, -EVERY_S, EVERY_S) for one in others])
                if lies.vouches:
                    gift = Arrival(0, 1, bytes(32), 2_000_000, "liar", Source.SEED, "request", False)
                    done = Outcome(str(next(self._numbers)), [], "done", SourceBytes(seed=2_000_000))
                    message = replace(message, liars=others, entries=[gift] * 10, outcomes=[done])
            case DeclineEarly():
                return
        self._send(message)


def emulate_with(lies, policy="adaptive", **options):
    """The run's figures, and the share of the requests that the liar was told of."""
    liars = []

    class WithLiar(Runner):
        def play(self):
            air, person = self._world.air, min(self._inputs.kinds)
            air.add("liar")

            def accompanied(verb):
                def both(one, other):
                    verb(one, other)
                    if person in (one, other):
                        verb("liar", other if one == person else one)

                return both

            if lies.is_carried:
                air.meet, air.part = accompanied(air.meet), accompanied(air.part)
            return super().play()

        def _join(self, node, _=""):
            super()._join(node)
            if not liars:
                liars.append(_Liar(self._world, lies))

    with patch("emulator.run.Runner", WithLiar):
        (run,) = sidehop.emulate(policy=policy, **CAMPUS | options)
    return run, len(liars[0].told_of) / run["requests"]
