"""The seven promises under seeded faults. Each check is shown to fail on code that is broken on purpose."""

import itertools
import logging

import pytest

from agent.eviction import Room
from agent.request_book import RequestBook
from agent.serving import Serving
from agent.store import Store
from agent.table import Table
from agent.transfers import Transfers
from emulator.disk import MemoryStorage, StandIn
from tests.faults.simulation import simulate
from tests.faults.world import BrokenPromise


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("seed", range(40))
def test_the_promises_hold(seed):
    simulate(seed, twice=seed % 10 == 0)


async def passes_anything(self, digest, chunks):
    return StandIn.whole(chunks[-1].digest, chunks[-1].size_bytes)


async def serves_unread(self, digest):
    return self.segments.get(digest)


async def waits_its_turn(self, digest):
    while part := self._running.get(digest):
        await part.let_go.wait()


def forgets_the_bytes(self, part):
    part.chunks, part.sources, part.holders = [], type(part.sources)(), {}


def wanders(self, request, step, error, record_end=RequestBook.end, count=itertools.count()):  # noqa: B008
    record_end(self, request, step, error or f"{next(count)}")


BREAKAGES = [
    (1, MemoryStorage, "verify", passes_anything),
    (1, MemoryStorage, "read", serves_unread),
    (2, Transfers, "seize", waits_its_turn),
    (3, Room, "victims", lambda self, size_bytes: []),
    (3, Store, "_evict", lambda self, digest: True),
    (4, Table, "commit", Table.note),
    (5, Serving, "check", lambda self, peer: None),
    (6, Transfers, "_waste", forgets_the_bytes),
    (7, RequestBook, "end", wanders),
]


@pytest.mark.parametrize(("number", "owner", "name", "broken"), BREAKAGES)
def test_broken_code_is_caught_with_the_seed_that_shows_it(monkeypatch, number, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(BrokenPromise) as caught:
        for seed in range(300):
            simulate(seed, twice=number == 7)
    assert caught.value.number == number and caught.value.__notes__[0].endswith(f"simulation {seed}")
