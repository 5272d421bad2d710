"""A trial's outages, from the agents' reports through the export to the replay."""

import pytest

from coordinator.policies.static import Static
from coordinator.record.export import Export
from emulator.traces.readers.exports import read_export
from machine.tables import csv_text
from protocol.messages.report_entries import OFFLINE, STILL_OFFLINE, Gap
from protocol.units import HOUR_S
from tests.coordinator.record.test_history import device_status, exported, recorded


def outages(s):
    return [(row["start"], row["end"], row["node"]) for row in exported(s, "outages")]


def test_an_outage_of_over_a_minute_is_on_record_but_as_no_gap_in_meeting_peers():
    with recorded() as s:
        s.add("ann")
        for lasts_s in (59, 600):
            s.cut("ann")
            s.wait(lasts_s)
            s.restore("ann")
        assert outages(s) == [(60, 660, "nann")]
        assert not exported(s, "gaps") and not device_status(s, "ann").problems


@pytest.mark.parametrize("is_back_at_start", [False, True])
def test_an_outage_outlasts_a_crash(is_back_at_start):
    with recorded() as s:
        s.add("ann")
        s.cut("ann")
        s.wait(99)
        s.world.stop_agent("ann", crash=True)
        s.wait(900)
        s.restore(*["ann"] * is_back_at_start)
        s.world.start_agent("ann")
        s.wait(100)
        s.restore("ann")
        assert outages(s) == [(1, 1000 if is_back_at_start else 1100, "nann")]


def test_an_outage_has_no_end_until_one_is_reported_or_another_begins():
    with recorded() as s:
        s.add("ann")
        s.wait(1000)
        for gap in (
            Gap(10, 60, STILL_OFFLINE),
            Gap(200, 70, OFFLINE),
            *(Gap(at_s, 60, STILL_OFFLINE) for at_s in (300, 500)),
        ):
            s["ann"].reports.log(gap)
        s["ann"].reports.flush()
        s.wait(0)
        assert outages(s) == [(10, 270, "nann"), (300, 360, "nann"), (500, None, "nann")]


def test_a_replay_cuts_the_uplink_as_the_trial_did_and_counts_a_stranded_request_alike(cli, tmp_path):
    with recorded(Static()) as s:
        s.add("ann", "bob", slots=0)
        s.add("seed", relay_only=True)
        s.publish(film=1)
        s.pin("seed", "film")
        s.get("ann", "film", 100)
        s.get("bob", "film", 100)
        s.meet("bob", "seed")
        s.cut("ann")
        s.wait(HOUR_S)
        s.meet("ann", "seed", 10)
        s.restore("ann")
        for agent in s.world.agents.values():
            agent.reports.flush()
        s.wait(1)
        export = Export(s.world.coordinator.database, b"key")
        for name, (header, rows) in export.tables().items():
            (tmp_path / f"{name}.csv").write_text(csv_text(header.split(","), rows))
    (tmp_path / "scenario.toml").write_text('trial = "."\npolicy = "static"\nideal-links = true\n')
    assert "pause" not in [event.kind for event in read_export(tmp_path)[1].events]
    answer = cli("emulate", tmp_path, "--json").json()
    (run,) = answer["runs"]
    assert (run["stranded"], run["late_bytes"], run["bytes"]["origin"]) == (0.5, run["in_time_bytes"], 0)
    assert answer["measured"]["failure_rate"] == answer["emulated_failure_rate"] == 0.5
