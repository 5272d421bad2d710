import pytest

from agent.radio.links.queries import DECLINE_S
from protocol.beacon import UNTAGGED_SERIALS, Step
from protocol.units import HOUR_S
from tests.support.site import site, with_film
from tests.support.story import SEGMENT


@pytest.fixture
def s():
    with site() as s:
        with_film(s, "sub", direct="hotspot")
        s.publish(rare=2, other=1)
        yield s


def beacons(s, device):
    return [s.radios[device].keyring.key.open(record) for record in s.bluetooth[device].records]


def queries(s, device):
    return [beacon for beacon in beacons(s, device) if beacon.wanted]


def test_a_peer_that_has_none_of_it_declines_and_is_asked_again_only_once_it_has_more(s):
    request = s.get("sub", "rare", 9 * HOUR_S)
    s.near("sub", "seed")
    s.wait(HOUR_S)
    assert (len(queries(s, "sub")), s.modes_used("seed"), s.modes_used("sub")) == (1, [], [])
    s.pin("seed", "other")
    s.wait(60)
    assert (len(queries(s, "sub")), s.modes_used("seed")) == (2, [])
    s.pin("seed", "rare")
    s.wait(60)
    assert request.bytes.seed == 2 * SEGMENT and s.modes_used("seed") == ["ap"]
    assert [beacons(s, device)[-1].declines for device in ("seed", "sub")] == [None, None]


def test_two_that_query_each_other_are_both_answered_soon(s):
    s.add("a", "b", direct="hotspot")
    for device in "ab":
        s.pin(device, "other")
        s.get(device, "rare")
    s.near("a", "b")
    s.wait(40)
    for device in "ab":
        assert queries(s, device) and s.modes_used(device) == []
        assert (beacons(s, device)[-1].step, beacons(s, device)[-1].declines) == (Step.IDLE, None)


def test_what_is_gained_as_a_query_is_declined_is_not_taken_for_lacking(s):
    request = s.get("sub", "rare")
    s.near("sub", "seed")
    while s.radios["seed"].own_beacon.state.declines is None:
        s.wait(0.01)
    s.pin("seed", "rare")
    s.wait(60)
    assert request.bytes.seed == 2 * SEGMENT


def test_a_replayed_query_is_declined_once(s):
    s.get("sub", "rare")
    s.near("sub", "seed")
    while not queries(s, "sub"):
        s.wait(0.01)
    s.stranger.send(s.bluetooth["sub"].record)
    s.apart("sub", "seed")
    s.near("seed", "stranger")
    s.wait(100 * DECLINE_S)
    assert sum(beacon.declines is not None for beacon in beacons(s, "seed")) == 1
    assert s.modes_used("seed") == []


def test_a_peer_that_has_left_does_not_hold_up_the_call_to_the_next(s):
    s.add("passer-by", direct="hotspot")
    s.pin("passer-by", "other")
    request = s.get("sub", "film")
    s.near("sub", "passer-by")
    while not queries(s, "sub"):
        s.wait(0.01)
    s.apart("sub", "passer-by")
    s.near("sub", "seed")
    s.wait(40)
    assert request.bytes.seed == 3 * SEGMENT


def test_a_query_that_is_not_answered_becomes_a_plain_call(s, monkeypatch):
    monkeypatch.setattr(s.radios["seed"].hotspots, "_is_busy", True)
    s.get("sub", "film")
    s.near("sub", "seed")
    s.wait(60)
    last = beacons(s, "sub")[-1]
    assert queries(s, "sub") and (last.step, last.wanted, last.port) == (Step.CALLING, 0, 7421)


def test_no_query_is_sent_within_hearing_of_the_first_release(s):
    s.add("old", direct="hotspot")
    serials = iter(range(UNTAGGED_SERIALS))
    s.radios["old"].keyring.next_serial = lambda _: next(serials)
    s.wait(HOUR_S)
    s.near("sub", "old")
    s.wait(30)
    request = s.get("sub", "film")
    s.near("sub", "seed")
    s.wait(60)
    assert request.bytes.seed == 3 * SEGMENT and queries(s, "sub") == []
