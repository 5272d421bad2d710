import pytest

import sidehop
from emulator.results.metrics import met_nobody
from emulator.scenario.workload import Ask
from emulator.traces.trace import Meeting

SMALL = {"nodes": 28, "until": "7d", "warmup": "3d", "contents": 150, "slots": 5, "patience": "24h"}


@pytest.mark.long
def test_it_fails_least_on_a_campus_with_real_links_and_dearer_transfers_are_fewer():
    static, paper, lru, adaptive = sidehop.emulate(policy="static,paper,lru,adaptive", **SMALL)
    (thrifty,) = sidehop.emulate(policy="adaptive", transfer_cost=0.3, **SMALL)
    assert adaptive["cellular_saving"] > 0.1 + max(run["cellular_saving"] for run in (static, paper, lru))
    assert thrifty["d2d_transfers"] < adaptive["d2d_transfers"] / 2
    assert thrifty["failure_rate"] > adaptive["failure_rate"]


@pytest.mark.long
def test_subscribers_are_grouped_where_the_fleet_is_too_large_to_take_singly(monkeypatch):
    monkeypatch.setattr("coordinator.policies.adaptive.snapshot.MOST_GROUPS", 3)
    paper, adaptive = sidehop.emulate(policy="paper,adaptive", known_demand=True, ideal_links=True, **SMALL)
    assert adaptive["failure_rate"] < paper["failure_rate"] - 0.05


@pytest.mark.parametrize(
    ("span_s", "share"),
    [
        ((0, 100), 1),
        ((0, 101), 0),
        ((100, 100), 0),
        ((99, 99), 1),
        ((149, 149), 0),
        ((150, 160), 1),
        ((0, 999), 0),
    ],
)
def test_the_floor_counts_requests_with_no_contact_in_their_patience(span_s, share):
    meetings = [Meeting(*span_s, "other", "sub"), Meeting(5, 6, "sub", "x"), Meeting(100, 150, "x", "y")]
    assert met_nobody(meetings, [Ask(100, "sub", "film")], 50) == share
