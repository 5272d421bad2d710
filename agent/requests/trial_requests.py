"""A trial's synthetic requests. They are on disk, so the agent makes them offline too."""

from contextlib import suppress

from msgspec import Struct, field

from agent.journal_table import JournalTable
from agent.limits.owner_limits import OwnerLimits
from agent.ports import SCRATCH, Ports
from agent.requests.request import Terms
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from machine.clock import Timer
from machine.tasks import Tasks
from protocol.errors import SidehopError
from protocol.messages.from_coordinator import TrialRequest, TrialSchedule
from protocol.units import MINUTE_S

LATEST_S = 5 * MINUTE_S
"""A request that fell while the device was off or asleep is left out, as its owner would have made none."""


class _Stored(Struct):
    received_s: float
    schedule: TrialSchedule = field(name="script")


class TrialRequests:
    """Opens each request of this device's trial schedule when its time comes."""

    def __init__(
        self, ports: Ports, tasks: Tasks, subscriber: Subscriber, resolver: Resolver, limits: OwnerLimits
    ) -> None:
        self.known: str | None = None
        """The trial that it was told of in this run. After a restart it is told again, as clocks jump."""
        self._clock = ports.clock
        self._tasks = tasks
        self._subscriber = subscriber
        self._resolver = resolver
        self._limits = limits
        self._table = JournalTable(ports.journal, "workload", _Stored)
        self._done_table = JournalTable(ports.journal, "workload done", tuple[str, int])
        self._done = self._done_table.load().get("last", ("", -1))
        self.left: list[TrialRequest] = []
        """The next one last."""
        self._timer: Timer | None = None

    def resume(self) -> None:
        if stored := self._table.load().get("script"):
            self._begin(stored)

    def follow(self, schedule: TrialSchedule) -> None:
        # A schedule is saved last, since one that cannot be read would then stop every start.
        self._begin(stored := _Stored(self._clock.now(), schedule))
        self.known = schedule.trial
        self._table.note({"script": stored if schedule.tasks else None})

    def _begin(self, stored: _Stored) -> None:
        self._manifests = {signed.read().name: signed for signed in stored.schedule.manifests}
        self._stored, done = stored, self._done[1] if self._done[0] == stored.schedule.trial else -1
        self.left = [
            planned
            for planned in reversed(stored.schedule.tasks)
            if planned.number > done
            and planned.name in self._manifests
            and stored.received_s + planned.in_s >= self._clock.now()
        ]
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self.left:
            self._timer = self._clock.call_at(self._stored.received_s + self.left[-1].in_s, self._come_due)

    def _come_due(self) -> None:
        planned, schedule = self.left.pop(), self._stored.schedule
        if (
            self._clock.now() < self._stored.received_s + planned.in_s + LATEST_S
            and not self._limits.pause_reason
        ):
            # A request that only seems past, by a clock that has jumped, comes again with the next schedule.
            self._done = schedule.trial, planned.number
            self._done_table.note({"last": self._done})
            self._tasks.spawn(self._request(schedule, planned))
        self._set_timer()

    async def _request(self, schedule: TrialSchedule, planned: TrialRequest) -> None:
        # The content may have been withdrawn, or the disk be full. Nobody is waiting to be told.
        with suppress(SidehopError):
            manifests = await self._resolver.resolve_or(planned.name, self._manifests[planned.name])
            target = f"{SCRATCH}{schedule.trial}-{planned.number}"
            self._subscriber.acceptance.open_scratch(
                planned.name, manifests, target, Terms(schedule.patience_s, purpose="trial")
            )
