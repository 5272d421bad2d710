"""When each request's patience ends, and it turns to the origin."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from itertools import accumulate

from agent.passes import Passes
from agent.requests.active import ActiveRequests
from agent.requests.assembly import Assembly
from agent.requests.request import Request, State, Terms
from agent.uplink.control_link import ControlLink
from agent.uplink.metered_origin import MeteredOrigin
from machine.clock import Clock
from machine.signal import Signal
from protocol.manifest import Digest

SLOWDOWN = 1.5
"""The link may be this much slower than it was."""
SPARE_S = 30.0
REST_PER_REQUEST_S = 0.002
LOOK_AROUND_S = 25.0
"""A Bluetooth scan cycle, and a little more."""


class Deadlines:
    """A request that must be whole by some time moves with the others, and with the origin's speed."""

    def __init__(
        self, clock: Clock, control: ControlLink, origin: MeteredOrigin, on_overdue: Callable[[], None]
    ) -> None:
        self.active = ActiveRequests()
        self.found_time: Signal[[Assembly]] = Signal()
        """With a request that turns out to have time to wait for peers again."""
        self._clock = clock
        self._control = control
        self._origin = origin
        self._on_overdue = on_overdue
        self._passes = Passes(clock, self.schedule)

    def bring_forward(self, request: Request, terms: Terms) -> None:
        """If these terms are less patient than its own."""
        end_s = self._clock.now() + terms.patience_s
        if terms.includes_origin and request.finish_by_s is not None:
            request.finish_by_s = min(request.finish_by_s, end_s)
        elif terms.includes_origin:
            request.deadline_s = min(request.deadline_s, self._last_moments()(end_s, request))
        elif end_s < request.deadline_s:
            request.deadline_s, request.finish_by_s = end_s, None

    def schedule(self, changed: Assembly | None = None) -> None:
        """Set the timers anew."""
        active, now_s = self.active, self._clock.now()
        is_pass = bool(active.timed) or bool(changed and changed.request.finish_by_s)
        is_pass = is_pass and self._passes.may_begin(len(active), REST_PER_REQUEST_S * len(active))
        if not (is_pass or changed):
            return
        last_moment_s = self._last_moments(counts_others=is_pass)
        timed = active.in_order(active.timed) if is_pass else []
        for assembly in dict.fromkeys([*timed, changed] if changed else timed):
            request = assembly.request
            if by_s := request.finish_by_s:
                request.deadline_s = max(request.opened_s, last_moment_s(by_s, request))
                if request.state is State.FETCHING and request.deadline_s > (now_s + by_s) / 2 > now_s:
                    request.take("time is found")
                    self.found_time.emit(assembly)
            active.refile(assembly)
            if assembly.timer:
                assembly.timer.cancel()
            assembly.timer = self._clock.call_at(request.deadline_s, partial(self._lose_patience, assembly))

    def hurry(self, assembly: Assembly, *digests: Digest) -> None:
        """These segments go to the origin now, whatever the request's patience."""
        if assembly.make_due(digests):
            self._on_overdue()

    def _last_moments(self, *, counts_others: bool = True) -> Callable[[float, Request], float]:
        """When a request must turn to the origin. All that do so before it must be whole share the link."""
        requests = [one.request for one in self.active] if counts_others else []
        counted_s = {one.id: one.deadline_s for one in requests}
        deadlines_s = list(counted_s.values())
        before_bytes = list(accumulate((one.size_bytes - one.bytes.total for one in requests), initial=0))

        def last_moment_s(finish_by_s: float, request: Request) -> float:
            missing_bytes = before_bytes[bisect_right(deadlines_s, finish_by_s)]
            if counted_s.get(request.id, math.inf) > finish_by_s:
                missing_bytes += request.size_bytes - request.bytes.total
            return finish_by_s - SLOWDOWN * missing_bytes / self._origin.bytes_per_s - SPARE_S

        return last_moment_s

    def _lose_patience(self, assembly: Assembly) -> None:
        request, now_s = assembly.request, self._clock.now()
        if request.state is State.WAITING:
            request.take("patience ends")
            self.active.refile(assembly)
            # A timer that is late means that the device was asleep or off, and has yet to see its peers.
            wait_s = min(now_s - request.deadline_s, request.deadline_s - request.opened_s, LOOK_AROUND_S)
            if wait_s > 1 and self._control.rules.shares_downloads and not request.finish_by_s:
                assembly.looks_around_until_s = now_s + wait_s
                self._clock.call_at(now_s + wait_s, self._on_overdue)
        self._on_overdue()
