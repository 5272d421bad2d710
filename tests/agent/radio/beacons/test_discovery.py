import pytest

from agent.radio.beacons.own_beacon import ROTATE_S
from agent.radio.beacons.sightings import BELIEVED_S
from coordinator.admin import revoke
from protocol.beacon import Beacon
from protocol.messages.from_coordinator import Roster
from protocol.units import DAY_S, HOUR_S
from tests.support.site import site
from tests.support.story import contacts_on_file

SLOWLY = {"scan_for_s": 2, "scan_every_s": 120, "contact_gap_s": 600}


def contacts_reported(s, device):
    """As (start, end), with the pieces of one contact joined."""
    s[device].reports.flush()
    s.wait(1)
    spans = []
    for _, start_s, end_s in contacts_on_file(s, device):
        is_more = spans and start_s == pytest.approx(spans[-1][1])
        spans.append((spans.pop()[0] if is_more else start_s, end_s))
    return spans


def test_a_contact_bridges_a_gap_ends_when_last_heard_and_feeds_the_rates():
    with site() as s:
        s.add("a", "b")
        met_s = s.now
        for apart_s in (50, 500):
            s.near("a", "b")
            s.wait(100)
            s.apart("a", "b")
            s.wait(apart_s)
        ((start_s, end_s),) = contacts_reported(s, "a")
        assert 0 <= start_s - met_s <= 20 and 230 <= end_s - met_s <= 250
        assert s.world.coordinator.contacts.most_met("a") == ["b"]
        assert s.wifi["a"].calls == s.wifi["b"].calls == []


def test_the_floor_keeps_faint_peers_out_and_does_not_flicker():
    with site() as s:
        s.add("a", "b", rssi_floor_dbm=-80)
        heard = []
        for rssi_dbm in (-83, -80, -85, -90):
            s.near("a", "b", rssi_dbm=rssi_dbm)
            s.wait(200)
            heard.append(s.hears("a"))
        assert heard == [[], ["b"], ["b"], []]


def test_the_record_rotates_and_never_repeats_across_a_restart():
    with site() as s:
        s.add("a", "b")
        s.near("a", "b")
        s.wait(4 * ROTATE_S)
        assert 5 <= len(s.bluetooth["a"].records) <= 10
        s.restart("a")
        s.wait(200)
        assert len(set(s.bluetooth["a"].records)) == len(s.bluetooth["a"].records)
        assert len(contacts_reported(s, "b")) == 1 and s.hears("b") == ["a"]


def test_a_recording_is_refused_once_a_newer_beacon_has_been_heard():
    with site() as s:
        s.add("a", "b")
        s.stranger.send(s.bluetooth["a"].record)
        s.near("a", "b")
        s.wait(ROTATE_S + 60)
        s.apart("a", "b")
        s.near("b", "stranger")
        s.wait(120)
        assert s.hears("b") == []


def test_a_recording_that_is_news_is_believed_only_for_a_while():
    with site() as s:
        s.add("a", "b", **SLOWLY)
        s.stranger.send(s.bluetooth["a"].record)
        s.near("b", "stranger")
        s.wait(DAY_S)
        ((start_s, end_s),) = contacts_reported(s, "b")
        assert round(end_s - start_s, 6) <= BELIEVED_S


def test_the_newest_of_the_uuids_that_bluez_has_piled_up_is_the_one_that_counts():
    with site() as s:
        s.add("mac", "b")
        key, sightings = s.radios["mac"].keyring.key, s.radios["b"].sightings
        sightings.hear([key.seal(Beacon(number=0, serial=serial, port=serial)) for serial in (5, 9, 7)], -50)
        assert sightings.current["mac"].beacon.port == 9


def test_a_revoked_device_is_neither_heard_nor_able_to_hear():
    with site() as s:
        s.add("a", "b", "thief")
        s.near("a", "b", "thief")
        s.wait(30)
        assert s.hears("thief") == ["a"]
        revoke(s.world.coordinator, "thief")
        s.wait(200)
        assert s.hears("thief") == [] and s.hears("a") == ["b"] and s.hears("b") == ["a"]
        assert s.radios["thief"].keyring.resolve(s.bluetooth["a"].record) is None


def test_a_revoked_device_cannot_silence_a_member_with_the_old_key():
    with site() as s:
        s.add("a", "b", "thief")
        s.stranger.send(s.radios["thief"].keyring.key.seal(Beacon(number=0, serial=1_000_000)))
        s.near("b", "stranger")
        revoke(s.world.coordinator, "thief")
        s.wait(HOUR_S)
        s.near("a", "b")
        s.wait(30)
        assert s.hears("b") == ["a"]


def test_a_device_that_missed_a_key_change_is_still_heard_and_catches_up():
    with site() as s:
        s.add("offline", "b", "thief")
        s["offline"].control.received.emit = lambda _: None
        revoke(s.world.coordinator, "thief")
        s.wait(30)
        s.near("offline", "b")
        s.wait(30)
        assert (s.hears("b"), s.hears("offline")) == (["offline"], [])
        del s["offline"].control.received.emit
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.wait(100)
        assert s.hears("offline") == ["b"]


def test_beacons_work_with_the_coordinator_down_and_clocks_years_apart():
    with site() as s:
        s.add("a", "b")
        s.world.stop_coordinator()
        s.world.stop_agent("a")
        s.world.stop_agent("b")
        s.world.start_agent("a")
        s.wait(1)
        record = s.bluetooth["a"].record
        s.world.stop_agent("a")
        s.wait(3000 * DAY_S)
        s.world.start_agent("b")
        s.radios["b"].sightings.hear([record], -50)
        assert s.hears("b") == ["a"]


def test_a_roster_from_before_a_restored_backup_is_replaced_whole():
    with site() as s:
        s.add("a", "b")
        keyring = s.radios["b"].keyring
        keyring.update(Roster([(0, keyring.key.secret)], 0, ["b", "other"]))
        s.restart("b")
        s.near("a", "b")
        s.wait(30)
        assert (s.hears("a"), s.hears("b")) == (["b"], ["a"])
