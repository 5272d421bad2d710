"""Long work on a large folder: how much one step does, and what may happen between two steps."""

from itertools import pairwise

import pytest

from coordinator.admin import erase, withdraw
from coordinator.connection import ConnectionHandler
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.static import Static
from coordinator.scheduling import finish
from protocol import wire
from protocol.accounting import SourceBytes
from protocol.messages.from_agent import Capacity, Hello, InventoryChange, Lookup, Report, Want
from protocol.messages.from_coordinator import Seeding
from protocol.messages.in_ranges import SentByCoordinator, WantIn
from protocol.messages.list_hashes import inventory_hash, seeding_hash
from protocol.messages.report_entries import Missing, Outcome
from protocol.units import DAY_S
from tests.coordinator.fleets import tables_that_name
from tests.support.story import SEGMENT, story

BATCH = 8
NAMES = [f"site/{at:03}" for at in range(10 * BATCH)]
UNITS = dict.fromkeys((name, 0) for name in NAMES)
WANT = Want("r", [Missing(name, 1, [0]) for name in NAMES], DAY_S)


class Caller:
    """A device without an agent."""

    def __init__(self, s, **hello):
        self.heard, coordinator = [], s.world.coordinator
        self.handler = ConnectionHandler(coordinator, coordinator.fleet.admit("ann", ""), self)
        finish(self.say(Hello(hello.pop("seeding_hash", seeding_hash([])), ["r"], **hello)))

    def say(self, message):
        return self.handler.take(wire.encode(message))

    def send(self, frame):
        self.heard.append(wire.decode_any(frame, SentByCoordinator))

    def hang_up(self): ...

    def seeds(self):
        names = set()
        for message in self.heard:
            if isinstance(message, Seeding):
                names = set() if message.replace else names.difference(message.dropped)
                names |= {order.manifest.read().name for order in message.orders}
        return sorted(names)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for constant in (
        "scheduling.BATCH",
        "content.listings.MOST_POSITIONS",
        "estimates.inventory.AT_ONCE",
        "orders.relay_orders.CLOSED_AT_ONCE",
        "orders.seeding_sender.MOST_CHANGES",
    ):
        monkeypatch.setattr(f"coordinator.{constant}", BATCH)


@pytest.fixture
def s():
    with story(Adaptive(), records_s=DAY_S) as s:
        s.world.publish(dict.fromkeys(NAMES, 10) | {"film": len(NAMES) * SEGMENT})
        s.wait(1)
        yield s


def changes(steps, *measures):
    """For each measure, its largest change in one step, and its change in all."""
    readings = [[measure() for measure in measures]]
    for job in steps:
        if job:
            job()
        readings.append([measure() for measure in measures])
    readings.append([measure() for measure in measures])
    return [
        (max(abs(one - other) for one, other in pairwise(own)), own[-1] - own[0])
        for own in zip(*readings, strict=True)
    ]


def until(steps, holds):
    while not holds():
        next(steps)
    return steps


def needs(s):
    return sum(len(request.needs) for request in s.world.coordinator.requests.of())


def saved_seeds(s):
    return len(s.rows("SELECT 1 FROM seeds"))


def test_a_want_opens_and_its_outcome_closes_a_batch_at_a_time(s):
    ann, film = Caller(s), Want("r", [Missing("film", 1, [*range(len(NAMES))])], DAY_S)
    outcome = Report(1, 0.0, [], [Outcome("r", ["film"], "done", SourceBytes())], [])
    for message, change in ((WANT, len(NAMES)), (film, 0), (outcome, -len(NAMES))):
        ((most, in_all),) = changes(ann.say(message), lambda: needs(s))
        assert 0 < most <= BATCH and in_all == change


def test_ranges_are_expanded_a_page_at_a_time(s, monkeypatch):
    index, made = s.world.coordinator.listings.index, []
    monkeypatch.setattr(
        "coordinator.content.shorthand.Missing", lambda *one: made.append(one) or Missing(*one)
    )
    want = WantIn(Want("r", [], DAY_S), index.split_files((name, 1) for name in NAMES)[0])
    assert changes(Caller(s, pages=[*index.pages]).say(want), made.__len__) == [(BATCH, len(NAMES))]
    assert needs(s) == len(NAMES)


@pytest.mark.parametrize(
    "interrupt",
    [
        lambda coordinator: withdraw(coordinator, "site"),
        lambda coordinator: erase(coordinator, "ann"),
        lambda coordinator: coordinator.relays.close("ann", "r"),
    ],
    ids=["withdrawn", "erased", "expired"],
)
def test_a_want_that_is_overtaken_halfway_needs_nothing(s, interrupt):
    coordinator, digests = s.world.coordinator, [s.digests(name)[0] for name in NAMES]
    steps = until(Caller(s).say(WANT), lambda: needs(s) > BATCH)
    interrupt(coordinator)
    finish(steps)
    assert not any(map(coordinator.requests.needing, digests))


def test_a_request_that_is_closing_while_the_policy_changes_stays_closed(s):
    ann, outcome = Caller(s), Report(1, 0.0, [], [Outcome("r", NAMES, "done", SourceBytes())], [])
    finish(ann.say(WANT))
    steps = until(ann.say(outcome), lambda: needs(s) < len(NAMES))
    s.world.coordinator.use(Static())
    finish(steps)
    assert not s.world.coordinator.requests.of()


def test_a_lookup_reads_the_editions_a_batch_at_a_time(s):
    ann, instructions = Caller(s, pages=[]), []
    s.world.database.set_progress_handler(lambda: instructions.append(1), 1)
    ((most, in_all),) = changes(ann.say(Lookup(1, "site")), instructions.__len__)
    assert most < in_all / 5 and ann.heard[-1].listing.read().version == len(NAMES)


def test_an_inventory_and_pins_are_taken_a_batch_at_a_time(s):
    ann, inventory, digests = Caller(s), s.world.coordinator.inventory, [*s.digests("film")]
    for change, count in (
        (InventoryChange(True, digests, []), 80),
        (InventoryChange(False, [], digests[1:]), -79),
    ):
        assert changes(ann.say(change), lambda: len(inventory.of("ann"))) == [(BATCH, count)]
        assert inventory.agrees("ann", inventory_hash(inventory.of("ann")))
    pins = ann.say(Capacity(0, False, [(name, 1) for name in NAMES]))
    assert changes(pins, lambda: len(s.rows("SELECT 1 FROM history WHERE act = 'pin'"))) == [(BATCH, 80)]


def test_an_inventory_outlasts_a_renewal_that_comes_while_it_is_taken(s):
    inventory, digests = s.world.coordinator.inventory, [*s.digests("film")]
    steps = until(Caller(s).say(InventoryChange(True, digests, [])), lambda: inventory.of("ann"))
    s.world.coordinator.replan_now()
    finish(steps)
    assert set(inventory.of("ann")) == set(digests)


def test_seeds_are_saved_told_and_forgotten_a_batch_at_a_time(s):
    ann, seeds = Caller(s), s.world.coordinator.seeds
    for units, change in ((UNITS, len(NAMES)), ({}, -len(NAMES)), (UNITS, len(NAMES))):
        steps = seeds.adopt({"ann": units}, [])
        assert changes(steps, lambda: saved_seeds(s), lambda: len(ann.seeds())) == [(BATCH, change)] * 2
    assert seeds.seed_bytes("ann") == 10 * len(NAMES)
    seeds.forget(set(NAMES[1:]))
    assert changes(seeds.settle(), lambda: len(seeds._files["ann"])) == [(BATCH, 1 - len(NAMES))]
    assert (seeds.count("ann"), seeds.seed_bytes("ann")) == (1, 10)


@pytest.mark.parametrize("stage", ["saving", "telling"])
def test_seeds_come_right_whatever_happens_while_they_are_ordered(s, stage):
    ann, seeds = Caller(s), s.world.coordinator.seeds

    def halfway():
        return until(
            seeds.adopt({"ann": UNITS}, []), ann.seeds if stage == "telling" else lambda: saved_seeds(s)
        )

    halfway().close()
    finish(seeds.adopt({}, []))
    assert (saved_seeds(s), ann.seeds()) == (0, [])

    steps, ann = halfway(), Caller(s)
    finish(steps)
    assert ann.seeds() == NAMES
    finish(seeds.adopt({}, []))

    steps = halfway()
    erase(s.world.coordinator, "ann")
    finish(steps)
    assert tables_that_name(s, "ann") == ["devices"] and not seeds.count("ann")


def test_a_hello_that_a_withdrawal_overtakes_is_told_of_it(s):
    ann = Caller(s)
    finish(s.world.coordinator.seeds.adopt({"ann": UNITS}, []))
    withdraw(s.world.coordinator, "film")
    ann.handler.close()
    ann.heard.clear()
    next(steps := ann.say(Hello(b"", []))), next(steps)
    withdraw(s.world.coordinator, "site")
    finish(steps)
    assert {name for one in ann.heard for name in getattr(one, "versions", ())} == {"film", *NAMES}
    assert not ann.seeds()
