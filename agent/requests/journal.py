"""The requests on disk: those that are open, and the latest that have ended."""

from collections import deque

from msgspec.structs import replace

from agent.events import RequestEnded, RequestOpened
from agent.journal_table import JournalTable
from agent.ports import Ports
from agent.requests.request import Request, Step
from agent.uplink.reports import Reports
from protocol.errors import BadInput
from protocol.messages.report_entries import Account, Ending, Outcome, RequestId

ENDED_KEPT = 100
ORIGIN_FAULT = "the origin cannot supply this content: "
_ENDINGS: dict[Step, Ending] = {"files are whole": "done", "fault": "failed", "cancel": "cancelled"}


class RequestJournal:
    """Saves each request as it opens and ends, and reports how it went."""

    def __init__(self, ports: Ports, reports: Reports) -> None:
        self._ports = ports
        self._reports = reports
        self._table = JournalTable(ports.journal, "requests", Request)
        self.requests = self._table.load()
        self._ended, self._ended_streams = deque[RequestId](), deque[RequestId]()
        """Apart, since one site or video is many streams, which would push out the owner's own requests."""
        for request in self.requests.values():
            if not request.is_open:
                self._ended_like(request).append(request.id)
            elif (setback_s := request.opened_s - ports.clock.now()) > 0:
                # The clock has been set back since.
                request.opened_s -= setback_s
                request.deadline_s -= setback_s
                request.finish_by_s = request.finish_by_s and request.finish_by_s - setback_s

    def find(self, request_id: RequestId) -> Request:
        if request_id not in self.requests:
            raise BadInput(f"there is no request {request_id!r}; `sidehop requests` lists them")
        return self.requests[request_id]

    def add(self, request: Request, patience_s: float) -> None:
        self.save(request)
        self.requests[request.id] = request
        if not request.is_unresolved:
            patience_s *= request.purpose != "stream"  # What is being read does not wait.
            self._ports.observe(RequestOpened(request.id, request.name, request.segments, patience_s))

    def save(self, request: Request) -> None:
        self._table.commit({request.id: request})

    def end(
        self, request: Request, step: Step, error: str | None, names: list[str], in_place_bytes: int
    ) -> None:
        """What the output already held was not delivered, and would count at the coordinator as saved."""
        delivered = replace(request.bytes, local=request.bytes.local - in_place_bytes)
        request.take(step)
        request.error = error
        request.manifests = []
        self._table.note({request.id: request})
        self.requests[request.id] = self.requests.pop(request.id)
        self._reports.add_outcome(
            Outcome(request.id, names, _ENDINGS[step], delivered, self._account(request))
        )
        self._ports.observe(RequestEnded(request.id, request.name, request.state, request.bytes, error))
        (ended := self._ended_like(request)).append(request.id)
        forgotten = [ended.popleft() for _ in range(len(ended) - ENDED_KEPT)]
        self._table.erase(forgotten)
        for key in forgotten:
            del self.requests[key]

    def _ended_like(self, request: Request) -> deque[RequestId]:
        return self._ended_streams if request.purpose == "stream" else self._ended

    def _account(self, request: Request) -> Account:
        times_s = [
            max(0.0, at_s - request.opened_s) for at_s in (self._ports.clock.now(), request.deadline_s)
        ]
        # Any other error may name a path on this device, which is not the organiser's to know.
        error = request.error[:1000] if request.error and request.error.startswith(ORIGIN_FAULT) else None
        return Account(
            request.name,
            request.purpose,
            times_s[0],
            times_s[1],
            request.segments,
            request.from_origin,
            error,
        )
