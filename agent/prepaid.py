"""Paying for a download out of a budget."""

from collections.abc import Callable
from typing import Self

from agent.ports import Payload, Sink


class Prepaid:
    """A sink. The whole is charged first, so that two hosts cannot spend the same bytes.

    What has not come by the end of the context is refunded.
    """

    def __init__(self, spend: Callable[[int], None], size_bytes: int, sink: Sink) -> None:
        self.received_bytes = 0
        self._spend = spend
        self._size_bytes = size_bytes
        self._sink = sink

    def __enter__(self) -> Self:
        self._spend(self._size_bytes)
        return self

    def __call__(self, chunk: Payload) -> None:
        self.received_bytes += len(chunk)
        self._sink(chunk)

    def __exit__(self, *_: object) -> None:
        self._spend(self.received_bytes - self._size_bytes)
