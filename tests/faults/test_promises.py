"""The nine promises under seeded faults. Each check is shown to fail on code that is broken on purpose."""

import itertools
import logging
import re
from types import SimpleNamespace

import pytest

from agent.bulletin.kept_bulletin import KeptBulletin
from agent.journal_table import JournalTable
from agent.letters.handing_in import HandingIn
from agent.letters.mailbag import Mailbag
from agent.letters.paying import Paying
from agent.limits.budget import Budget
from agent.outputs.file_names import FileNames
from agent.outputs.holdings import Holdings
from agent.outputs.mounts import Mounts
from agent.outputs.output import Output
from agent.outputs.placement import Placement
from agent.peers.news import News
from agent.peers.serving import Serving
from agent.peers.transfers import Transfers
from agent.requests.assembly import Assembly
from agent.requests.journal import RequestJournal
from agent.storage.retention import Room
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from agent.uplink.origin_fetcher import OriginFetcher
from coordinator.admin import revoke
from coordinator.connection import ConnectionHandler
from emulator.world.disk import MemoryStorage, StandIn
from protocol import wire
from protocol.letters.letter import Letter
from protocol.listings.bulletin import SignedBulletin
from tests.faults.news import NEWS_MISCHIEF
from tests.faults.promise import BrokenPromise
from tests.faults.simulation import MISCHIEF, Simulation, simulate
from tests.faults.world import FaultyStory
from tests.support.story import SLOW, Dictated, introduce


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("seed", [*range(40), *range(70, 74), 61, 63, 69, 81, 82])
def test_the_promises_hold(seed):
    simulate(seed, twice=seed % 10 == 0)


@pytest.mark.long
def test_every_fault_reaches_an_agent():
    unseen = {"contact cut", "records lost", "output lost", "outage", "lost", "repeated", "late"}
    unseen |= {"full disk", "full journal", "rot", "clock jumped", *MISCHIEF}
    unseen |= {
        "full output",
        "disk away",
        "file in use",
        "work kept",
        "names alike",
        "name refused",
        "page passed on",
        "batch",
    }
    unseen |= {"name not known", "paid for others", "revocation by hand", *NEWS_MISCHIEF}
    # These few showed all of them. Once the stories change, the others do.
    for seed in [60, 63, 69, 29, 70, 71, 1, 3, 4, 5, 9, *range(100)]:
        (simulation := Simulation(seed)).play()
        if not (unseen := unseen - set(+simulation.world.fired)):
            return
    pytest.fail(f"never happened: {unseen}")


async def passes_anything(self, digest, chunks):
    return StandIn.whole(chunks[-1].digest, chunks[-1].size_bytes)


async def serves_unread(self, digest):
    return self.segments.get(digest)


async def waits_its_turn(self, digest):
    while part := self._running.get(digest):
        await part.let_go.wait()


def forgets_the_bytes(self, part):
    part.chunks, part.sources, part.holders = [], type(part.sources)(), {}


def wanders(self, request, step, error, *more, record_end=RequestJournal.end, count=itertools.count()):  # noqa: B008
    record_end(self, request, step, error or f"{next(count)}", *more)


def gives_up_at_once(self, segment, cause):
    self._tasks.spawn(self._give_up(segment, cause))


def counts_twice(self, digest, sources, count=Assembly._count):
    count(self, digest, sources)
    self.request.bytes.merge(sources)


def sends_uncounted(self, message):
    if self._channel:
        self._channel.send(wire.encode(message))


def writes_at_the_start(self, pieces, payloads, write=Output._write):
    write(self, [(digest, spot._replace(start_bytes=0)) for digest, spot in pieces], payloads)


async def always(*_):
    return True


def keeps_nothing(self, *, keeps, close=Output.close):
    close(self, keeps=False)


def takes_any_head(self, signed, head, adopt=KeptBulletin.adopt):
    is_later, self.head = head.serial > self.serial, None
    return adopt(self, signed, head) and is_later


def keeps_each_letter(self, held, add=Mailbag._add):
    self._table.note({f"{held.letter.key} {held.letter.serial}": held})
    add(self, held)


def takes_reports_again(self, device, report, take=ConnectionHandler._take_report):
    device.last_report = 0
    return take(self, device, report)


def answers_anyone(self, peer, query):
    return self._on_news(peer, query)


def greets_anyone(self, device, exchange=News._exchange):
    self._admits = lambda device: True
    return exchange(self, device)


# Each begins with a seed that showed it. Once the stories change, a later one does.
BREAKAGES = [
    (13, "1 .* were stored", MemoryStorage, "verify", passes_anything),
    (17, "1 .* were delivered", MemoryStorage, "verify", passes_anything),
    (2, "1 .* were served", MemoryStorage, "read", serves_unread),
    (1, "1 .* has the wrong bytes", Output, "_write", writes_at_the_start),
    (15, "2 .* is still", Transfers, "seize", waits_its_turn),
    (0, "2 .* failed", OriginFetcher, "_note_outage", gives_up_at_once),
    (2, "3 ", Room, "victims", lambda self, size_bytes: []),
    (2, "3 ", Store, "_evict", lambda self, digest: True),
    (1, "4 .* is lost", JournalTable, "commit", JournalTable.note),
    (0, "4 .* does not match its disk", MemoryStorage, "scan", lambda self: {}),
    (88, "5 .* told of wants", Serving, "revoke", lambda self, devices: None),
    (142, "5 .* was answered", Serving, "check", lambda self, peer: None),
    (0, "6 .* its sources", Assembly, "_count", counts_twice),
    (0, "6 .* control messages", ControlLink, "send", sends_uncounted),
    (0, "6 .* add up", Transfers, "_waste", forgets_the_bytes),
    (0, "7 ", RequestJournal, "end", wanders),
    (40, "8 .* was overwritten", Placement, "_is_replaceable", always),
    (40, "8 .* under the mount point", Mounts, "is_away", lambda self, mount: False),
    (50, "1 .* has the wrong bytes", FileNames, "_chosen_for", lambda self, path: []),
    (2, "9 ", Holdings, "add_file", lambda self, path, manifest: None),
    (314, "9 ", Holdings, "add_unwritten", lambda self, payloads: None),
    (240, "9 ", Output, "close", keeps_nothing),
]
OFF_GRID_BREAKAGES = [
    (65, "1 .* never signed", SignedBulletin, "verify", lambda self, key: self.read()),
    (60, "1 .* bulletin went back", KeptBulletin, "adopt", takes_any_head),
    (63, "1 .* never wrote", Letter, "verify", lambda self, key: None),
    (
        60,
        "1 .* letter went back",
        Mailbag,
        "is_news",
        lambda self, letter: letter.serial != self.serials.get(letter.key),
    ),
    (191, "2 .* never brought", Paying, "due", lambda self: iter(())),
    (68, "3 .* fill budget", Budget, "allows", lambda self, size_bytes: True),
    (60, "3 .* more than two letters", Mailbag, "_add", keeps_each_letter),
    (60, "3 .* letters for good", Mailbag, "_expire", lambda self: None),
    (69, "5 .* got news", Serving, "news", answers_anyone),
    (82, "5 .* was greeted", News, "_exchange", greets_anyone),
    (60, "6 .* recorded twice", ConnectionHandler, "_take_report", takes_reports_again),
    (60, "6 .* never brought", HandingIn, "review", lambda self: None),
]


@pytest.mark.parametrize(
    ("first", "check", "owner", "name", "broken"),
    [*BREAKAGES, *(pytest.param(*one, marks=pytest.mark.long) for one in OFF_GRID_BREAKAGES)],
)
def test_broken_code_is_caught_with_the_seed_that_shows_it(monkeypatch, first, check, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)
    for seed in range(first, first + 300):
        try:
            simulate(seed, twice=check == "7 ")
        except BrokenPromise as caught:
            assert caught.__notes__[0].endswith(f"simulation {seed}")
            if re.match(f"promise {check}", str(caught)):
                return
    pytest.fail("no seed caught it")


@pytest.fixture
def mid_transfer():
    """A revocation at a moment that random stories seldom hit."""
    s = FaultyStory(Dictated(), SLOW)
    with s.world.running():
        introduce(s)
        s.wait(10)
        s.get("sub", "film")
        s.meet("sub", "seed", None)
        s.wait(1)
        revoke(s.world.coordinator, "sub")
        s.wait(0.1)
        yield s


def test_a_seed_that_goes_on_sending_to_a_revoked_device_is_caught(mid_transfer, monkeypatch):
    monkeypatch.setattr(Serving, "check", lambda self, peer: None)
    with pytest.raises(BrokenPromise, match="got content"):
        mid_transfer.wait(10)


def test_a_revocation_outlasts_a_power_cut(mid_transfer):
    world = mid_transfer.world
    mid_transfer.wait(10)
    world.stop_coordinator()
    world.stop_agent("seed", crash=True)
    world.journals["seed"].lose_some(SimpleNamespace(randint=min))
    assert not world.start_agent("seed").serving.admits("sub")
