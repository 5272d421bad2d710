"""Telling the owner what has arrived, whether a tab is open or not."""

import math
from dataclasses import dataclass, field

from agent.agent import Agent
from agent.requests.assembly import Assembly
from agent.requests.request import State
from machine.clock import Timer
from machine.tasks import Chore, Tasks
from protocol.accounting import SourceBytes
from protocol.units import MINUTE_S, show_count, show_size
from sidehop.cli.output import printable
from sidehop.page.desktop.notifier import notify

QUIET_S = 1.0
LONGEST_WAIT_S = 10 * MINUTE_S
LONGEST_NAME = 80


@dataclass
class _Arrivals:
    first_s: float
    name: str
    requests: int = 0
    files: int = 0
    bytes: SourceBytes = field(default_factory=SourceBytes)


class Notices:
    """What arrives together makes one notice, and a subscription's waits for the rest of its files.

    If those take long, it tells what has come so far, and each later notice takes that one's place.
    """

    def __init__(self, agent: Agent, tasks: Tasks) -> None:
        self._agent, self._clock = agent, agent.ports.clock
        self._untold: dict[str | None, _Arrivals] = {}
        """By a subscription's folder. None is for the owner's other requests."""
        self._shown: dict[str | None, int] = {}
        self._timer: Timer | None = None
        self._chore = Chore(tasks, self._tell)
        agent.subscriber.closed.connect(self._note_end)

    def _note_end(self, assembly: Assembly) -> None:
        request, now_s = assembly.request, self._clock.now()
        if request.state is State.DONE and request.purpose in ("get", "subscription"):
            folder = request.target if request.purpose == "subscription" else None
            name = (assembly.manifests[0].name if folder else request.name).rpartition("/")[2]
            arrivals = self._untold.setdefault(folder, _Arrivals(now_s, name))
            arrivals.requests += 1
            arrivals.files += len(assembly.manifests)
            arrivals.bytes.merge(request.bytes)
        self._look_at(now_s + QUIET_S)

    def _look_at(self, when_s: float) -> None:
        if self._timer:
            self._timer.cancel()
        oldest_s = min((one.first_s for one in self._untold.values()), default=math.inf)
        if self._untold:
            self._timer = self._clock.call_at(min(when_s, oldest_s + LONGEST_WAIT_S), self._chore.begin)

    async def _tell(self) -> None:
        subscriptions, now_s = self._agent.subscriptions, self._clock.now()
        requests = (one.request for one in self._agent.subscriber.assemblies.values())
        busy = {one.target for one in requests if one.purpose == "subscription"}
        busy |= {
            one.folder for one in subscriptions.all.values() if subscriptions.catch_up.unopened[one.prefix]
        }
        due = {
            folder: self._untold.pop(folder)
            for folder, one in list(self._untold.items())
            if folder not in busy or now_s + QUIET_S >= one.first_s + LONGEST_WAIT_S
        }
        self._look_at(math.inf)
        for folder, arrivals in due.items():
            shown = await notify(*_worded(arrivals, is_subscribed=bool(folder)), self._shown.pop(folder, 0))
            if folder in busy:
                self._shown[folder] = shown


def _worded(arrivals: _Arrivals, *, is_subscribed: bool) -> tuple[str, str]:
    """A name goes in the title alone, since some desktops read the body as markup."""
    name = printable(arrivals.name)
    name = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 20]}…{name[-19:]}"
    others = (arrivals.files if is_subscribed else arrivals.requests) - 1
    near_bytes = arrivals.bytes.seed + arrivals.bytes.relay
    body = f"{show_count(arrivals.files, 'file')}, {show_size(arrivals.bytes.total)}."
    if near_bytes:
        part = "All" if near_bytes == arrivals.bytes.total else show_size(near_bytes)
        body += f" {part} came from people nearby."
    return f"Arrived: {name}" + f" and {others:,} more" * bool(others), body
