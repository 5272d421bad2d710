"""When each request's patience ends, and it turns to the origin."""

from collections.abc import Callable, Sequence
from functools import partial

from agent.requests.assembly import Assembly
from agent.requests.request import Request, State, Terms
from agent.uplink.control_link import ControlLink
from agent.uplink.metered_origin import MeteredOrigin
from machine.clock import Clock
from protocol.manifest import Digest

SLOWDOWN = 1.5
"""The link may be this much slower than it was."""
SPARE_S = 30.0
LOOK_AROUND_S = 25.0
"""A Bluetooth scan cycle, and a little more."""


class Deadlines:
    """A request that must be whole by some time moves with the others, and with the origin's speed."""

    def __init__(
        self, clock: Clock, control: ControlLink, origin: MeteredOrigin, on_overdue: Callable[[], None]
    ) -> None:
        self._clock = clock
        self._control = control
        self._origin = origin
        self._on_overdue = on_overdue

    def bring_forward(self, request: Request, terms: Terms, active: Sequence[Assembly]) -> None:
        """If these terms are less patient than its own."""
        end_s = self._clock.now() + terms.patience_s
        if terms.includes_origin and request.finish_by_s is not None:
            request.finish_by_s = min(request.finish_by_s, end_s)
        elif terms.includes_origin:
            request.deadline_s = min(request.deadline_s, self._last_moment_s(end_s, request, active))
        elif end_s < request.deadline_s:
            request.deadline_s, request.finish_by_s = end_s, None

    def schedule(self, active: Sequence[Assembly], changed: Assembly | None) -> list[Assembly]:
        """Set the timers anew. Returns the requests that turn out to have time to wait for peers again."""
        now_s, timed, waiting = self._clock.now(), [one for one in active if one.request.finish_by_s], []
        for assembly in dict.fromkeys([*timed, changed] if changed else timed):
            request = assembly.request
            if by_s := request.finish_by_s:
                request.deadline_s = max(request.opened_s, self._last_moment_s(by_s, request, active))
                if request.state is State.FETCHING and request.deadline_s > (now_s + by_s) / 2 > now_s:
                    request.take("time is found")
                    waiting.append(assembly)
            if assembly.timer:
                assembly.timer.cancel()
            assembly.timer = self._clock.call_at(request.deadline_s, partial(self._lose_patience, assembly))
        return waiting

    def hurry(self, assembly: Assembly, *digests: Digest) -> None:
        """These segments go to the origin now, whatever the request's patience."""
        if assembly.make_due(digests):
            self._on_overdue()

    def _last_moment_s(self, finish_by_s: float, request: Request, active: Sequence[Assembly]) -> float:
        """Every request that turns to the origin before then shares the link with this one."""
        others = (one.request for one in active if one.request is not request)
        sharing = [request, *(one for one in others if one.deadline_s <= finish_by_s)]
        missing_bytes = sum(one.size_bytes - one.bytes.total for one in sharing)
        return finish_by_s - SLOWDOWN * missing_bytes / self._origin.bytes_per_s - SPARE_S

    def _lose_patience(self, assembly: Assembly) -> None:
        request, now_s = assembly.request, self._clock.now()
        if request.state is State.WAITING:
            request.take("patience ends")
            # A timer that is late means that the device was asleep or off, and has yet to see its peers.
            wait_s = min(now_s - request.deadline_s, request.deadline_s - request.opened_s, LOOK_AROUND_S)
            if wait_s > 1 and self._control.rules.shares_downloads and not request.finish_by_s:
                assembly.looks_around_until_s = now_s + wait_s
                self._clock.call_at(now_s + wait_s, self._on_overdue)
        self._on_overdue()
