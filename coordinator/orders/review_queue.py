"""When open requests are reviewed: changes are gathered, and the work is done in short steps."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

from coordinator.orders.open_requests import OpenRequest
from machine.clock import Clock, Timer

NEEDS_AT_ONCE = 128
GATHER_S = 1.0
BULK_GATHER_S = 15.0
"""The segments of a large file come one after another, and one message serves a run of them."""
FEW_SEGMENTS = 4


class ReviewQueue:
    """Reviews each request once for all the changes that came while it waited."""

    def __init__(self, clock: Clock, review: Callable[[OpenRequest], None]) -> None:
        """`review` takes `NEEDS_AT_ONCE` of a request's stale needs, and is called until none is left."""
        self._clock = clock
        self._review = review
        self._waiting: dict[float, dict[OpenRequest, bool]] = {}
        """By the length of the wait. With True, all of the request's needs are stale."""
        self._due: OrderedDict[OpenRequest, bool] = OrderedDict()
        self._timers: dict[float, Timer] = {}
        self._next_step: Timer | None = None

    def add(self, request: OpenRequest, within_s: float, *, is_whole: bool = False) -> None:
        if within_s not in self._waiting:
            self._waiting[within_s] = {}
            due_s = self._clock.now() + within_s
            self._timers[within_s] = self._clock.call_at(due_s, partial(self._come_due, within_s))
        waiting = self._waiting[within_s]
        waiting[request] = is_whole or waiting.get(request, False)

    def review_now(self, request: OpenRequest) -> None:
        """All of it, as far as one step goes."""
        request.stale = dict.fromkeys(request.needs.values())
        if self._review_some(request):
            self.add(request, 0.0)

    def stop(self) -> None:
        for timer in filter(None, [self._next_step, *self._timers.values()]):
            timer.cancel()

    def _review_some(self, request: OpenRequest) -> bool:
        """Returns whether it must go on. A policy that takes no stale need has no use for them."""
        before = len(request.stale)
        self._review(request)
        return 0 < len(request.stale) < before

    def _come_due(self, within_s: float) -> None:
        del self._timers[within_s]
        for request, is_whole in self._waiting.pop(within_s).items():
            self._due[request] = is_whole or self._due.get(request, False)
        if not self._next_step:
            self._step()

    def _step(self) -> None:
        self._next_step, left = None, NEEDS_AT_ONCE
        while self._due and left > 0:
            request, is_whole = self._due.popitem(last=False)
            if is_whole:
                request.stale |= dict.fromkeys(request.needs.values())
            left -= max(1, len(request.stale))
            if self._review_some(request):
                self._due[request] = False  # At the back, so that a large request holds up no other.
        if self._due:
            self._next_step = self._clock.call_at(self._clock.now(), self._step)
