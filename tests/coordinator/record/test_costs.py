import sqlite3
from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.requests.request import Target
from agent.settings import AgentSettings
from coordinator.admin import erase, withdraw
from coordinator.dashboard.metrics import metrics_text
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.static import Static
from coordinator.record.files import files_by_name, folder_status
from coordinator.record.status import coordinator_status, trial_status
from coordinator.record.status_types import Downloads
from coordinator.scheduling import finish
from coordinator.schema import open_state
from protocol.accounting import Source
from protocol.messages.report_entries import Arrival
from protocol.units import DAY_S, HOUR_S
from sidehop.cli.commands.fleet.members import show_devices
from tests.coordinator.fleets import tables_that_name
from tests.coordinator.record.test_history import begin_trial, device_status, exported, recorded
from tests.formats.test_formats import database_from
from tests.support.story import SEGMENT, SLOW, story


def make_free(s, device):
    s.world.modems[device].unmetered = True
    s[device].uplink_changed()


def file(s, name):
    for agent in s.world.agents.values():
        agent.reports.flush()
    s.wait(5)
    (found,) = finish(files_by_name(s.world.coordinator, name)).files
    return found


def one_of_each(s):
    """A metered pin, a request from that peer, a metered request and a free one."""
    s.add("seed", relay_only=True)
    s.add("near", "far", "home", "slow", slots=0)
    s.publish(film=2)
    make_free(s, "home")
    s.do(s["seed"].pin("film", 0))
    s.get("near", "film")
    s.wait(1)
    s.meet("near", "seed")
    for device, patience_s in (("far", 0), ("home", 0), ("slow", DAY_S)):
        s.get(device, "film", patience_s)
    return file(s, "film")


def test_a_file_shows_who_has_it_who_waits_and_its_copies_by_way_until_a_new_version_starts_afresh():
    with recorded() as s:
        film = one_of_each(s)
        assert (film.received_by, film.waiting) == (["far", "home", "near"], ["slow"])
        assert (film.peer_copies, film.metered_copies, film.free_copies) == (1, 2, 1)
        assert film.metered_bytes == 4 * SEGMENT
        s.world.publish({"film": 100})
        s.wait(2 * DAY_S)  # The slow one gets the version that it asked for.
        s.get("far", "film", 0)
        film = file(s, "film")
        assert (film.received_by, film.waiting, film.metered_bytes) == (["far"], [], 100)
        withdraw(s.world.coordinator, "film")
        s.publish(film=1)
        assert not file(s, "film").received_by


def test_a_cancelled_request_no_longer_waits_and_an_offline_device_waits_for_its_push():
    with recorded(Adaptive()) as s:
        s.add("away", slots=0, push_folder="inbox")
        s.add("sub", slots=0)
        s.add("seed", relay_only=True)
        s.world.stop_agent("away")
        s.publish(film=2)
        s.world.coordinator.pushes.add("film", HOUR_S)
        s.do(s["sub"].subscriber.cancel(s.get("sub", "film").id))
        s.pin("seed", "film")
        film = file(s, "film")
        assert (film.received_by, film.waiting, film.stored_by) == ([], ["away"], ["seed"])


def test_who_paid_is_the_same_everywhere_and_a_free_download_is_no_cost():
    with recorded() as s:
        one_of_each(s)
        early = Arrival(s.world.loop.now(), 1, b"d" * 32, 7, None, Source.ORIGIN, "request", True, True)
        s["slow"].reports.log(early)
        file(s, "film")
        size = 2 * SEGMENT
        paid = {
            "far": Downloads(size),
            "home": Downloads(free_bytes=size, free_requested_bytes=size),
            "seed": Downloads(size, for_others_bytes=size),
            "slow": Downloads(7, early_bytes=7),
        }
        assert {device: device_status(s, device).downloads for device in paid} == paid
        status = finish(coordinator_status(s.world.coordinator, ""))
        assert (status.saved_bytes, status.downloads) == (size, Downloads(2 * size + 7, 7, size, size, size))
        assert "home 0 B 0 B 0 B 4.0 MB" in " ".join(show_devices(status.devices).split())
        assert [row["metered_bytes"] for row in exported(s, "downloads")] == [size, 0, size, 7]
        assert [row["bytes"] for row in exported(s, "transfers") if row["early"]] == [7]
        families = text_string_to_metric_families(finish(metrics_text(s.world.coordinator)).decode())
        values = {
            (one.name, one.labels.get("device")): one.value for kind in families for one in kind.samples
        }
        assert values["sidehop_free_bytes_total", None] == values["sidehop_saved_bytes", None] == size
        assert values["sidehop_device_metered_early_bytes_total", "slow"] == 7

        for device in ("home", "seed"):
            erase(s.world.coordinator, device)
        after = finish(coordinator_status(s.world.coordinator, ""))
        assert (after.saved_bytes, after.downloads) == (status.saved_bytes, status.downloads)
        assert tables_that_name(s, "home") == ["devices"]


def test_a_trials_period_shows_its_metered_share_apart_from_what_was_free():
    with recorded(Static()) as s:
        s.add("home", "out", slots=0)
        make_free(s, "home")
        s.publish(film=1, other=5)
        begin_trial(s, 2, ["film"])
        s.wait(60)
        s.get("out", "other", 0)
        s.wait(3 * DAY_S)
        (period,) = trial_status(s.world.coordinator).periods
        free, metered = s["home"].ledger.origin, s["out"].ledger.origin - 5 * SEGMENT
        assert free and metered and (period.failure, period.free_bytes) == (1, free)
        assert period.metered_share == pytest.approx(metered / (period.requests * SEGMENT))
        assert not file(s, "film").received_by


def test_many_files_come_in_pages_and_old_rows_are_forgotten(monkeypatch):
    monkeypatch.setattr("coordinator.record.files.PAGE_WORK", 3)
    with recorded() as s:
        s.add("sub", "peer", slots=0)
        s.world.publish({f"n/{number}": 100 for number in range(5)} | {"m": 1, "o": 1})
        s.get("sub", "n", 0)
        file(s, "n/0")
        page = finish(files_by_name(s.world.coordinator, "n/", after="n/0"))
        assert ([(one.name, one.received_by) for one in page.files], page.more) == (
            [("n/1", ["sub"]), ("n/2", ["sub"])],
            2,
        )
        for _ in range(6):
            s.wait(8 * DAY_S)
            s.meet("sub", "peer")
        assert not s.rows("SELECT 1 FROM receipts UNION SELECT 1 FROM segment_costs")


def test_the_totals_of_a_released_database_begin_from_its_record(tmp_path):
    with closing(open_state(database_from("coordinator.sql", tmp_path / "old.db"))) as database:

        def one(query):
            return database.execute(query).fetchall()

        metered = one("SELECT sum(size_bytes) FROM transfers WHERE source = 'origin' AND is_metered")
        assert metered[0][0] and metered == one("SELECT sum(metered_bytes) FROM downloads")
        assert one("SELECT sum(peer_bytes + metered_bytes + free_bytes) FROM segment_costs") == one(
            "SELECT sum(size_bytes) FROM transfers"
        )
        done = one("SELECT DISTINCT name, subscriber FROM requests WHERE state = 'done' ORDER BY 1, 2")
        assert done and done == one("SELECT name, device FROM receipts WHERE got_s ORDER BY 1, 2")


def test_a_requests_last_segment_is_reported_with_its_outcome():
    with story(records_s=DAY_S) as s:
        s.add("ann", slots=0)
        s.publish(film=2)
        s.get("ann", "film", 0)
        s.wait(1)
        assert finish(coordinator_status(s.world.coordinator, "")).downloads.metered_bytes == 2 * SEGMENT


def test_what_an_output_already_holds_is_no_saving_and_what_the_store_holds_is():
    def get_and_count(target):
        s.do(s["ann"].get("site", Target(target), 0))
        s.wait(HOUR_S)
        status = finish(coordinator_status(s.world.coordinator, ""))
        return status.bytes.total, status.saved_bytes

    with story(Adaptive(), records_s=DAY_S) as s:
        s.add("ann")
        s.world.publish({"site/a": 100, "site/b": 200})
        assert get_and_count("copy") == get_and_count("copy") == (300, 0)
        s.world.publish({"site/c": 400})
        assert get_and_count("copy") == (700, 0)
        assert get_and_count("another") == (1400, 700)


def test_a_folder_is_received_by_those_who_have_all_of_it_and_awaited_by_any_who_wait():
    with story(Adaptive(), records_s=DAY_S) as s:
        s.add("all", "seed", relay_only=True)
        s.add("some", slots=0)
        s.world.publish({"site/a": 100, "site/b": 300, "site/empty": 0, "sites": 1})
        s.pin("seed", "site")
        s.get("all", "site", 0)
        s.get("some", "site/a", 0)
        s.get("some", "site/b", DAY_S)
        file(s, "site/a")
        site = finish(folder_status(s.world.coordinator, "site/"))
        assert (site.received_by, site.waiting, site.stored_by) == (["all"], ["some"], ["all", "seed"])
        assert (site.size_bytes, site.metered_bytes, site.metered_copies) == (400, 500, 1.25)


def test_what_an_access_point_pays_is_no_saving():
    with story(records_s=DAY_S) as s:
        s.add("point", kind="access-point")
        s.add("ann", slots=0)
        s.publish(film=2)
        s.get("ann", "film")
        s.meet("ann", "point", 60)
        s.wait(7 * HOUR_S)
        status = finish(coordinator_status(s.world.coordinator, ""))
        assert (status.bytes.seed, status.saved_bytes) == (2 * SEGMENT, 0)


def test_one_free_download_that_serves_two_requests_costs_nothing():
    with story(links=SLOW, records_s=DAY_S) as s:
        s.world.enrol("ann", AgentSettings(0), unmetered=True)
        s.publish(film=3)
        for _ in range(2):
            s.get("ann", "film", 0)
        s.wait(HOUR_S)
        status = finish(coordinator_status(s.world.coordinator, ""))
        assert (status.downloads.free_bytes, status.saved_bytes) == (3 * SEGMENT, 6 * SEGMENT)


def test_origin_bytes_that_the_old_record_had_forgotten_are_no_saving(tmp_path):
    with closing(sqlite3.connect(path := database_from("coordinator.sql", tmp_path / "old.db"))) as old, old:
        old.execute("DELETE FROM transfers")
        old.execute("INSERT OR REPLACE INTO delivered VALUES ('origin', 700)")
    with closing(open_state(path)) as database:
        assert database.execute("SELECT metered_bytes FROM downloads WHERE device = ''").fetchall() == [
            (700,)
        ]
