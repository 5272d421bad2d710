"""The requests that are waiting for peers, as both kinds of relaying keep them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Generic, Protocol, TypeVar

from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import MAX_OPEN_REQUESTS, Want
from protocol.messages.report_entries import RequestId


class _Request(Protocol):
    subscriber: DeviceId
    id: RequestId

    @property
    def needs(self) -> Mapping[Digest, object]: ...

    def relays(self) -> dict[DeviceId, bool]:
        """Those that have been asked, and whether each is known to have picked anything up."""


_R = TypeVar("_R", bound=_Request)


class OpenRequests(ABC, Generic[_R]):
    def __init__(self) -> None:
        self._open: dict[DeviceId, dict[RequestId, _R]] = {}

    def open_requests(self) -> int:
        return sum(map(len, self._open.values()))

    def is_full(self, subscriber: DeviceId, request_id: RequestId) -> bool:
        requests = self._open.get(subscriber, {})
        return len(requests) >= MAX_OPEN_REQUESTS and request_id not in requests

    def listing(self) -> list[tuple[DeviceId, RequestId, dict[DeviceId, bool]]]:
        return [(request.subscriber, request.id, request.relays()) for request in self._requests()]

    def want(self, subscriber: DeviceId, want: Want) -> None:
        """One with no patience is already on its way from the origin."""
        if want.patience_s:
            self._want(subscriber, want)

    def received(self, subscriber: DeviceId, request_id: RequestId, digest: Digest) -> None:
        request = self._open.get(subscriber, {}).get(request_id)
        if request and digest in request.needs:
            self._drop(request, [digest])

    def close(self, subscriber: DeviceId, request_id: RequestId) -> None:
        if request := self._open.get(subscriber, {}).get(request_id):
            self._close(request)

    def close_all(self, subscriber: DeviceId, but: Iterable[RequestId] = ()) -> None:
        kept = set(but)
        for request in self._requests([subscriber]):
            if request.id not in kept:
                self._close(request)

    def withdraw(self, digests: Iterable[Digest]) -> None:
        gone = set(digests)
        for request in self._requests():
            if needed := [digest for digest in request.needs if digest in gone]:
                self._drop(request, needed)

    @abstractmethod
    def dismiss(self, relay: DeviceId) -> None:
        """Take it off every request. Others are found for them shortly."""

    def _requests(self, subscribers: Iterable[DeviceId] | None = None) -> list[_R]:
        chosen = self._open if subscribers is None else subscribers
        return [request for subscriber in chosen for request in self._open.get(subscriber, {}).values()]

    @abstractmethod
    def _want(self, subscriber: DeviceId, want: Want) -> None:
        """Open the request, or bring its needs up to date, and find relays for them."""

    @abstractmethod
    def _drop(self, request: _R, digests: list[Digest]) -> None:
        """It needs these no more, so their relays are released."""

    @abstractmethod
    def _close(self, request: _R) -> None:
        """Release all of its relays, and take it out of `_open`."""
