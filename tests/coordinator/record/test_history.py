from dataclasses import replace

import pytest

from agent.agent import Agent
from agent.requests.request import State
from coordinator.admin import describe, erase, withdraw
from coordinator.content.catalogue import Draft
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from coordinator.policies.static import Static
from coordinator.record.export import Export
from coordinator.record.status import coordinator_status, trial_status
from coordinator.record.status_types import Period, Trial
from coordinator.scheduling import finish
from emulator.world.links import Links
from protocol.errors import BadInput, DiskFault
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import tables_that_name
from tests.faults.world import Skewed
from tests.support.story import SEGMENT, contacts_on_file, introduce, story


def recorded(policy=None, **settings):
    return story(policy, records_s=30 * DAY_S, **settings)


def exported(s, name):
    header, rows = Export(s.world.coordinator.database, None).tables()[name]
    return [dict(zip(header.split(","), row, strict=True)) for row in rows]


def device_status(s, device):
    return next(
        one for one in finish(coordinator_status(s.world.coordinator, "")).devices if one.id == device
    )


def restart_with_clock(s, monkeypatch, device, ahead_s):
    def agent(settings, ports, *rest):
        return Agent(settings, replace(ports, clock=Skewed(ports.clock, ahead_s)), *rest)

    with monkeypatch.context() as patch:
        patch.setattr("emulator.world.world.Agent", agent)
        s.restart(device)


def test_a_watched_request_is_on_record_within_seconds_with_each_transfer_and_what_each_helper_gave():
    with recorded() as s:
        s.world.coordinator.watch.renew()
        introduce(s, segments=1)
        s.get("sub", "film")
        s.meet("friend", "seed", 10)
        s.meet("friend", "sub", 10)
        s.wait(6)
        moves = [(row["from"], row["to"], row["use"]) for row in exported(s, "transfers")]
        assert moves == [
            (None, "nseed", "seed"),
            ("nseed", "nfriend", "relay"),
            ("nfriend", "nsub", "request"),
        ]
        assert [row["role"] for row in exported(s, "placements")] == ["pin", "relay", "dropped"]
        assert [row["end"] - row["start"] for row in exported(s, "contacts")] == [1, 10, 10]
        (request,) = exported(s, "requests")
        assert (request["patience"], request["relay_bytes"], request["from_origin"]) == (HOUR_S, SEGMENT, 0)
        assert (device_status(s, "seed").passed_bytes, device_status(s, "friend").delivered_bytes) == (
            SEGMENT,
        ) * 2


def test_what_happened_offline_is_uploaded_once_and_dated_although_the_clock_jumped(monkeypatch):
    with recorded() as s:
        s.add("pi", "peer")
        restart_with_clock(s, monkeypatch, "pi", -90 * DAY_S)
        s.wait(HOUR_S)
        s.world.stop_coordinator()
        times_s = []
        for ahead_s in (-90 * DAY_S, 7 * DAY_S, None):
            s.wait(HOUR_S)
            times_s.append(s.world.loop.now())
            s.meet("pi", "peer", 100)
            s.wait(120)
            if ahead_s:
                restart_with_clock(s, monkeypatch, "pi", ahead_s)
        for _ in range(2):
            s.world.start_coordinator()
            s.wait(120)
            on_file = contacts_on_file(s, "pi")
            s.world.stop_coordinator()
        s.world.start_coordinator()
        spans_s = [(start_s, end_s) for _, start_s, end_s in on_file if end_s > start_s]
        assert sum(end_s - start_s for start_s, end_s in spans_s) == pytest.approx(300, abs=0.01)
        assert {round(start_s) for _, start_s, _ in on_file if round(start_s) in times_s} == set(times_s)
        # The middle run never reached the coordinator, so its date is only assumed.
        assert [row["dated"] for row in exported(s, "contacts")] == [1, 0, 1]


@pytest.mark.parametrize("policy", [Paper(), Adaptive()])
def test_a_withdrawal_reaches_pins_seeds_relays_requests_and_a_device_that_was_off(policy):
    with recorded(policy) as s:
        s.add("seed", "away", "planned")
        s.add("friend", relay_only=True)
        s.add("sub", slots=0)
        s.world.publish({"course/film": SEGMENT, "kept": SEGMENT})
        s.wait(1)
        s.pin("away", "course/film")
        s.world.stop_agent("away")
        s.world.publish({"course/film": 2 * SEGMENT})
        for name in ("course/film", "kept"):
            s.pin("seed", name)
        s.meet("sub", "friend")
        request = s.get("sub", "course")
        s.meet("friend", "seed")
        s.meet("planned", "seed")
        assert all(s.disk(device) for device in ("friend", "planned"))
        withdraw(s.world.coordinator, "course")
        s.wait(5)
        assert device_status(s, "away").problems == ["it has not yet carried out a withdrawal"]
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.world.start_agent("away")
        s.wait(120)
        assert {digest for device in s.world.agents for digest in s.disk(device)} == set(s.digests("kept"))
        assert (request.state, "withdrawn" in request.error) == (State.FAILED, True)
        assert not (s["away"].seed.pins or s["friend"].relay.orders or device_status(s, "away").problems)


def test_a_peer_that_has_not_heard_cannot_bring_withdrawn_content_back_but_the_organiser_can():
    with recorded() as s:
        introduce(s)
        s.world.stop_agent("seed")
        withdraw(s.world.coordinator, "film")
        s.wait(1)
        s.world.stop_coordinator()
        s.world.start_agent("seed")
        s.meet("sub", "seed", None)
        assert s.get("sub", "film").is_unresolved
        s.world.start_coordinator()
        s.publish(film=3)
        s.wait(120)
        request = s.get("sub", "film", 0)
        assert request.state is State.DONE
        with pytest.raises(BadInput, match="nothing is published as 'flim'"):
            withdraw(s.world.coordinator, "flim")


def test_a_withdrawal_that_the_disk_refuses_stays_pending_and_is_tried_again(monkeypatch):
    def refuse(digest):
        raise DiskFault("read-only")

    with recorded() as s:
        introduce(s)
        with monkeypatch.context() as patch:
            patch.setattr(s["seed"].ports.storage, "delete", refuse)
            withdraw(s.world.coordinator, "film")
            s.wait(5)
        assert "it has not yet carried out a withdrawal" in device_status(s, "seed").problems
        s.restart("seed")
        s.wait(5)
        assert not s.disk("seed") and not device_status(s, "seed").problems


@pytest.mark.parametrize("policy", [Paper(), Adaptive()])
def test_of_a_device_that_leaves_only_its_bare_id_stays_whatever_its_peers_report_later(policy):
    with recorded(policy, relay_reserve=0.5) as s:
        introduce(s)
        s.get("friend", "film", 0)
        s.get("sub", "film")
        s.meet("friend", "seed")
        s.meet("friend", "sub", None)
        s.wait(5)
        erase(s.world.coordinator, "friend")
        s.wait(HOUR_S)
        assert tables_that_name(s, "friend") == ["devices"]
        assert [row["node"] for row in exported(s, "devices")] == ["nseed", "nsub"]


def test_the_organisers_class_goes_before_the_owners_but_makes_no_access_point_of_a_metered_device():
    with recorded(Adaptive()) as s:
        s.add("pi", "sub", slots=0)
        s.publish(film=1)
        describe(s.world.coordinator, "pi", "café", "access-point")
        request = s.get("sub", "film")
        s.meet("pi", "sub", None)
        assert "metered" in device_status(s, "pi").problems[0] and not request.bytes.total
        s.world.modems["pi"].unmetered = True
        s["pi"].uplink_changed()
        s.wait(5)
        assert (device_status(s, "pi").kind, request.bytes.seed) == ("access-point", SEGMENT)
        describe(s.world.coordinator, "café", None, "station")
        s.wait(5)
        assert (device_status(s, "pi").kind, s["pi"].access_point.segments) == ("station", {})


def test_a_trial_changes_policy_by_period_and_people_carry_it_out_once_through_outages_and_restarts():
    with recorded(Static()) as s:
        s.add("ann", "bob")
        s.add("bus", kind="bus")
        s.publish(a=1, b=1)
        start_s = s.world.loop.now() + 10
        periods = [
            Period(name, start_s + at * DAY_S, start_s + (at + 1) * DAY_S)
            for at, name in enumerate(["paper", "adaptive"])
        ]
        trial = Trial("t1", "spring", periods, periods[-1].end_s, HOUR_S, 2 * HOUR_S, 48, 0.8, 1, ["a", "b"])
        s.world.coordinator.trials.begin(trial)
        s.wait(1)
        planned = {device: len(s[device].trial_requests.left) for device in s.world.agents}
        for _ in range(8):
            s.wait(3 * HOUR_S)
            s.world.stop_coordinator()
            s.restart("ann")
            s.wait(3 * HOUR_S)
            s.world.start_coordinator()
        s.wait(HOUR_S)
        requests = exported(s, "requests")
        assert planned["bus"] == 0 and min(planned["ann"], planned["bob"]) > 50
        assert sum(row["node"] == "nann" for row in requests) == planned["ann"]
        assert sum(period.requests for period in trial_status(s.world.coordinator).periods) == sum(
            planned.values()
        )
        for row in requests:
            assert 2 * HOUR_S <= (row["time"] - start_s) % DAY_S <= DAY_S - HOUR_S
        policies = [row["policy"] for row in exported(s, "history") if row["policy"]]
        assert policies == ["static", "paper", "adaptive", "static"]
        assert {(row["policy"], (row["time"] - start_s) // DAY_S) for row in requests} == {
            ("paper", 0),
            ("adaptive", 1),
        }


def test_the_record_is_forgotten_in_time_but_not_what_is_published():
    with recorded() as s:
        introduce(s)
        s.get("sub", "film", 0)
        for _ in range(6):
            s.wait(8 * DAY_S)
            s.meet("friend", "seed")
        assert not (exported(s, "requests") or exported(s, "transfers")) and len(exported(s, "contacts")) < 6
        assert "publish" in [row["event"] for row in exported(s, "history")]


def begin_trial(s, days, names, per_day=10):
    start_s = s.world.loop.now() + 10
    period = Period("static", start_s, start_s + days * DAY_S)
    s.world.coordinator.trials.begin(
        Trial("t1", "t", [period], period.end_s, HOUR_S, 0, per_day, 0.8, 1, names)
    )
    s.wait(1)


def test_a_clock_that_is_put_right_does_not_end_a_devices_part_in_a_trial(monkeypatch):
    with story(Static(), Links(), records_s=30 * DAY_S) as s:
        s.add("pi")
        s.publish(film=1)
        restart_with_clock(s, monkeypatch, "pi", -90 * DAY_S)
        begin_trial(s, 5, ["film"])
        s.wait(DAY_S)
        left = len(s["pi"].trial_requests.left)
        restart_with_clock(s, monkeypatch, "pi", 0)
        s.wait(5)
        assert len(s["pi"].trial_requests.left) == left > 20


def test_a_trials_request_that_the_budget_refuses_counts_as_failed_and_does_not_linger():
    with recorded(Static()) as s:
        s.add("sub", slots=0, cellular_budget_bytes=3 * SEGMENT)
        s.publish(film=1)
        begin_trial(s, 2, ["film"])
        planned = len(s["sub"].trial_requests.left)
        s.wait(3 * DAY_S)
        (period,) = trial_status(s.world.coordinator).periods
        assert (period.requests, period.failure, s["sub"].subscriber.is_busy) == (planned, 1, False)


def test_a_clock_that_jumps_to_and_fro_gives_no_new_allowance(monkeypatch):
    with recorded(Static()) as s:
        s.wait(500 * DAY_S)
        s.add("sub", slots=0, cellular_budget_bytes=SEGMENT)
        s.publish(film=9)
        s.get("sub", "film", 0)
        for ahead_s in (-120 * DAY_S, 0) * 2:
            restart_with_clock(s, monkeypatch, "sub", ahead_s)
            s.wait(60)
        assert s.world.network.origin_bytes == SEGMENT


def test_no_report_overtakes_those_that_waited_offline(monkeypatch):
    monkeypatch.setattr("agent.uplink.reports.MAX_BATCH", 3)
    with recorded() as s:
        introduce(s, segments=4)
        s.add("other")
        request = s.get("sub", "film")
        s.meet("friend", "seed")
        s.world.stop_coordinator()
        s.meet("friend", "other")
        s.world.stop_agent("friend")
        s.do(s["sub"].subscriber.cancel(request.id))
        s.world.start_coordinator()
        s.wait(120)
        s.world.start_agent("friend")
        s.wait(5)
        assert "other" in [peer for peer, *_ in contacts_on_file(s, "friend")]


def test_bytes_are_withdrawn_although_an_old_version_of_another_name_had_them():
    with recorded() as s:
        catalogue, digests = s.world.coordinator.catalogue, (b"x" * 32, b"y" * 32)
        catalogue.publish([Draft(name, 5, digests[:1]) for name in ("notes", "leak")])
        catalogue.publish([Draft("notes", 5, digests[1:])])
        assert withdraw(s.world.coordinator, "leak").digests == [digests[0]]
        s.wait(91 * DAY_S)
        assert finish(catalogue.served()) == {digests[1]}
