"""What the owner has saved, given and paid, over all runs of the agent."""

from msgspec import Struct
from msgspec.structs import replace

from agent.agent import Agent
from agent.journal_table import JournalTable
from agent.requests.assembly import Assembly
from agent.requests.request import State
from machine.tasks import Alarm

SAVE_AFTER_S = 2.0


class Sums(Struct):
    """Since the first run of an agent that kept them."""

    since_s: float
    saved_bytes: int = 0
    """Of what the owner got or streamed, the part that came from peers."""
    given_bytes: int = 0
    metered_bytes: int = 0
    """Content and control messages, for the owner and for others."""


class Totals:
    """Is saved soon after content moves and when the agent stops, so an idle agent writes nothing."""

    def __init__(self, agent: Agent) -> None:
        self._agent, self._clock = agent, agent.ports.clock
        self._table = JournalTable(agent.ports.journal, "owner's totals", Sums)
        self._sums = self._table.load().get("all") or Sums(self._clock.now())
        self._alarm = Alarm(self._clock, self._save)
        self._is_closed = False
        agent.subscriber.closed.connect(self._count_request)
        agent.limits.uploaded.connect(self._count_upload)
        agent.subscriber.changed.connect(self._save_soon)
        agent.store.changed.connect(self._save_soon)

    def now(self) -> Sums:
        """A stream stays open for minutes after it is played, and the agent may stop meanwhile."""
        agent, sums = self._agent, self._sums
        requests = (one.request for one in agent.subscriber.assemblies.values())
        playing_bytes = sum(one.bytes.seed + one.bytes.relay for one in requests if one.purpose == "stream")
        return replace(
            sums,
            saved_bytes=sums.saved_bytes + playing_bytes,
            metered_bytes=sums.metered_bytes + agent.uplink_bytes.metered,
        )

    def close(self) -> None:
        self._save()
        self._is_closed = True

    def _count_request(self, assembly: Assembly) -> None:
        request = assembly.request
        if request.purpose == "stream" or (request.state is State.DONE and request.purpose != "trial"):
            self._sums.saved_bytes += request.bytes.seed + request.bytes.relay
            self._save()

    def _count_upload(self, size_bytes: int) -> None:
        self._sums.given_bytes += size_bytes
        self._save_soon()

    def _save_soon(self, *_: object) -> None:
        self._alarm.by(self._clock.now() + SAVE_AFTER_S)

    def _save(self) -> None:
        if not self._is_closed:
            self._table.note({"all": self.now()})
