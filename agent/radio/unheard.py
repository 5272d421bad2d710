"""A device that cannot advertise is heard by nobody, so it dials the peers that want something."""

from contextlib import suppress

from agent.radio.herald import Herald
from agent.radio.routes import Routes
from agent.radio.sightings import Sighting, Sightings
from agent.radio.watch import Watch
from agent.signals import Tasks
from machine.clock import Clock
from protocol.errors import Unreachable
from protocol.identity import DeviceId

REDIAL_S = 30.0


class Unheard:
    def __init__(
        self, clock: Clock, tasks: Tasks, watch: Watch, herald: Herald, sightings: Sightings, routes: Routes
    ) -> None:
        self._clock = clock
        self._tasks = tasks
        self._watch = watch
        self._herald = herald
        self._heard = sightings.current
        self._routes = routes
        self._next_dial_s: dict[DeviceId, float] = {}
        sightings.heard.connect(self._consider)
        routes.must_stay_open = self._should_offer

    def _should_offer(self, peer: DeviceId) -> bool:
        is_wanting = peer in self._heard and self._heard[peer].beacon.wants
        return is_wanting and not self._watch.is_advertising and self._herald.holds()

    def _consider(self, sighting: Sighting) -> None:
        peer, now_s = sighting.peer, self._clock.now()
        is_due = now_s >= self._next_dial_s.get(peer, now_s)
        if is_due and self._should_offer(peer) and not self._routes.is_open(peer):
            self._next_dial_s[peer] = now_s + REDIAL_S
            self._tasks.spawn(self._dial(peer))

    async def _dial(self, peer: DeviceId) -> None:
        with suppress(Unreachable):
            await self._routes.open(peer, may_raise_hotspot=False)
