"""Changes of many batches, a folder's demand, and the limits."""

from itertools import count

import pytest

from coordinator.admin import change_catalogue, withdraw
from coordinator.content import limits
from coordinator.content.catalogue import Draft
from coordinator.scheduling import finish
from protocol.errors import BadInput, DiskFault
from protocol.messages.list_hashes import listing_hash
from protocol.units import HOUR_S
from tests.coordinator.fleets import held, unwritable
from tests.support.story import story


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("coordinator.scheduling.BATCH", 2)
    monkeypatch.setattr("coordinator.record.receipts.BATCH", 2)
    monkeypatch.setattr("coordinator.content.withdrawals.PART_ITEMS", 4)


def drafts(names, mark="1"):
    return [Draft(name, 5, ((name + mark).encode().ljust(32),)) for name in names]


def versions(s):
    catalogue = s.world.coordinator.catalogue
    listed = {entry.name: entry.version for entry in catalogue.entries("")}
    assert list(listed) == sorted(catalogue.contents) and catalogue.total_bytes == 5 * len(listed)
    assert catalogue.listing_hash("") == listing_hash(listed.items())
    return listed


def restart(s):
    s.world.stop_coordinator()
    s.world.start_coordinator()


BEFORE = dict.fromkeys("abcdez", 1)
AFTER = {"d": 2, "e": 2, "f": 1, "g": 1, "h": 1, "z": 1}


def begun(s):
    s.world.coordinator.catalogue.publish(drafts(BEFORE))
    return change_catalogue(s.world.coordinator, drafts("hgfed", "2"), list("abc"))


def test_a_change_is_whole_or_absent_at_every_step_and_after_a_crash_there():
    seen = []
    for steps in count(0, 2):
        with story() as s:
            change = begun(s)
            has_ended = any(next(change, "end") for _ in range(steps))
            seen.append(shown := versions(s))
            restart(s)
            assert versions(s) == shown and not s.rows("SELECT * FROM pending")
            assert bool(s.world.coordinator.withdrawals.serial) == (shown == AFTER)
        if has_ended:
            break
    assert seen == [BEFORE] * seen.count(BEFORE) + [AFTER] * seen.count(AFTER)
    assert min(seen.count(BEFORE), seen.count(AFTER)) > 3


def test_a_disk_that_fills_before_the_commit_changes_nothing_and_after_it_loses_nothing():
    with story() as s:
        change = begun(s)
        with unwritable(s, "contents"), pytest.raises(DiskFault):
            finish(change)
        assert versions(s) == BEFORE
        change = begun(s)
        while versions(s) == BEFORE:
            next(change)
        with unwritable(s, "contents"):
            assert list(finish(change).versions) == list("abc")
        assert s.rows("SELECT * FROM pending")
        s.world.coordinator.catalogue.publish(drafts("h", "3"))
        restart(s)
        assert versions(s) == AFTER | {"h": 2}


def test_a_withdrawal_of_several_messages_reaches_devices_that_are_there_and_that_come_back():
    with story() as s:
        s.add("here", "away", relay_only=True)
        s.publish(**{f"f/{number}": 1 for number in range(7)}, other=1)
        for device in ("here", "away"):
            s.pin(device, "f")
            s.pin(device, "other")
        s.world.coordinator.fleet.devices["away"].hang_up()
        withdraw(s.world.coordinator, "f")
        *first, last = s.world.coordinator.withdrawals.since(0)
        assert [one.serial for one in first] == [0, 0, 0] and last.serial
        s.wait(120)
        assert held(s, "here") == held(s, "away") == ["other#0"]


def test_a_request_for_a_large_folder_is_one_row_and_counts_for_each_file(monkeypatch):
    monkeypatch.setattr("coordinator.estimates.demand.FOLDER_FILES", 3)
    with story(records_s=86_400) as s:
        s.add("sub", slots=0)
        s.publish(**{f"f/{number}": 0.001 for number in range(7)}, single=0.001, never=0.001)
        s.get("sub", "single", 60)
        s.get("sub", "f", 60)
        s.wait(1000)
        assert s.rows("SELECT name FROM demand ORDER BY name") == [("f/",), ("single",)]
        rates = finish(s.world.coordinator.demand.rates())
        assert rates["f/0"] == rates["f/6"] == pytest.approx(rates["single"])
        assert rates["single"] > rates["never"]
        assert all(s.world.coordinator.history.receipts.of(f"f/{at}") == (["sub"], []) for at in range(7))
        withdraw(s.world.coordinator, "f")
        assert s.rows("SELECT name FROM demand") == [("single",)]


def test_the_demand_covers_what_is_published_while_it_is_read():
    for steps in range(1, 7):
        with story() as s:
            s.world.coordinator.catalogue.publish(drafts("abcde"))
            rates = s.world.coordinator.demand.rates()
            for _ in range(steps):
                next(rates)
            finish(change_catalogue(s.world.coordinator, drafts("x"), ["e"]))
            assert list(finish(rates)) == list("abcdx")


def test_a_catalogue_past_its_limits_opens_and_changes_but_does_not_grow(monkeypatch):
    with story() as s:
        s.world.coordinator.catalogue.publish(drafts(["f/a", "f/b", "f/c/d", "g"]))
        monkeypatch.setattr(limits, "MAX_FOLDER_FILES", 2)
        monkeypatch.setattr(limits, "MAX_CATALOGUE_FILES", 3)
        restart(s)
        finish(change_catalogue(s.world.coordinator, drafts(["f/a", "f/new"], "2"), ["f/b"]))
        for name, cause in (("f/c/e", "most for a folder"), ("h", "catalogue would hold 5 files")):
            with pytest.raises(BadInput, match=cause):
                s.world.coordinator.catalogue.publish(drafts([name]))
        assert versions(s) == {"f/a": 2, "f/c/d": 1, "f/new": 1, "g": 1}


def test_a_stream_of_small_publications_shares_its_renewals():
    with story(patience_s=12 * HOUR_S) as s:
        coordinator, planned = s.world.coordinator, []
        renew = coordinator.planner.renew

        def counted(*, must_adopt):
            planned.append(len(coordinator.catalogue.contents))
            return renew(must_adopt=must_adopt)

        def publish(numbers):
            coordinator.catalogue.publish(drafts(map(str, numbers)))
            s.wait(10)

        coordinator.planner.renew = counted
        publish(range(200))
        for number in range(200, 240):
            publish([number])
        assert planned == [*range(200, 209), 232]  # Eight at once, and then when a tenth is new.
        s.wait(HOUR_S)
        assert planned[10:] == [240]
        s.wait(HOUR_S)
        publish([240])
        assert planned[11:] == [241]
