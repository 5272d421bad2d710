from contextlib import contextmanager
from itertools import combinations, count, pairwise

import pytest

from agent.radio.beacons.keyring import Keyring
from agent.radio.news.news_links import BURST, EVERY_S, SELDOM_S, SELDOM_WITH_ANY_S
from coordinator.admin import revoke
from protocol.beacon import SERIALS, UNTAGGED_SERIALS, Beacon, NewsTag, is_later
from protocol.errors import Refused
from protocol.messages.from_coordinator import Roster
from protocol.units import HOUR_S
from tests.support.site import site
from tests.support.story import SEGMENT
from tests.support.village import BUDGET, names, paid_bytes

WAYS = {"lan": {"lan": True}, "adhoc": {"direct": "adhoc"}, "hotspot": {"direct": "hotspot"}}
every_way = pytest.mark.parametrize("way", WAYS)
SLOWLY = {"scan_for_s": 2, "scan_every_s": 40}


@contextmanager
def hamlet(way, *offline, online=("town",), **settings):
    """A hotspot costs each of the online devices its uplink."""
    with site() as s:
        s.add(*offline, slots=50, **WAYS[way], **settings)
        s.add(*online, slots=50, fill_budget_bytes=BUDGET, **WAYS[way], **settings)
        for device in online:
            s.wifi[device].carries_uplink = way == "hotspot"
        s.cut(*offline)
        s.wait(90)
        yield s


def calls(s):
    return sum(len(one.calls) for one in s.wifi.values())


def hotspots(s, device):
    return len(s.wifi[device].links)


@every_way
def test_a_request_and_its_content_cross_an_offline_relay_and_then_the_air_is_quiet(way):
    with hamlet(way, "far", "relay") as s:
        s.publish(film=3)
        s.near("relay", "town", "far")
        s.wait(300)
        assert names(s, "far") == ["film"]
        request = s.get("far", "film", 9 * HOUR_S)
        s.wait(900)
        assert request.bytes.total == 3 * SEGMENT == paid_bytes(s, "town") and not request.is_open
        assert not s["relay"].off_grid.carrying.cargoes and not s["town"].off_grid.carrying.cargoes
        before = calls(s)
        s.wait(900)
        assert hotspots(s, "town") <= 5 and (calls(s) == before or way != "hotspot")
        assert not any(one.connections for one in s.wifi.values())


def test_a_folder_in_pages_comes_by_hotspots():
    with hamlet("hotspot", "far", "relay") as s:
        s.publish(**{f"site/{number}": 0.01 for number in range(40)})
        s.near("relay", "town", "far")
        request = s.get("far", "site", 9 * HOUR_S)
        s.wait(1500)
        assert request.state == "done"


@every_way
def test_devices_that_are_online_raise_nothing_for_news(way):
    with hamlet(way, "far", online=("town", "other")) as s:
        s.get("far", "unheard of")
        s.near("far", "town")
        s.wait(200)
        s.apart("far", "town")
        assert s["town"].off_grid.mailbag.senders("requests") == ["far"]
        before = calls(s)
        s.near("town", "other")
        s.publish(film=1)
        s.wait(600)
        assert calls(s) == before


def test_the_outage_that_a_hotspot_causes_is_no_news():
    with hamlet("hotspot", "far") as s:
        s.publish(film=50, rare=1)
        s.pin("town", "film")
        s.get("town", "rare", 9 * HOUR_S)
        s.get("far", "unheard of")
        request = s.get("far", "film", 9 * HOUR_S)
        s.near("town", "far")
        outages = 0
        for _ in range(120):
            s.wait(10)
            outages += not s["town"].control.is_online
            assert not s.radios["town"].own_news.tag.is_off_grid
        assert request.bytes.total == 50 * SEGMENT and s["town"].control.is_online
        assert not s["town"].off_grid.mailbag.get("town", "requests")
        assert outages > 6 and hotspots(s, "town") <= 3


@pytest.mark.long
def test_reports_alone_get_a_hotspot_seldom():
    with hamlet("hotspot", "far", **SLOWLY) as s:
        s.near("far", "town")
        s.wait(SELDOM_WITH_ANY_S - 600)
        assert calls(s) == 0
        before = s.world.coordinator.fleet.devices["far"].last_report
        s.wait(SELDOM_S / 2)
        assert hotspots(s, "town") == 1 and s.world.coordinator.fleet.devices["far"].last_report > before


@pytest.mark.long
def test_news_with_the_same_hash_comes_in_the_end(monkeypatch):
    monkeypatch.setattr(NewsTag, "of", lambda gist, is_off_grid: NewsTag(is_off_grid, 0))
    with hamlet("hotspot", "far", **SLOWLY) as s:
        s.publish(film=1)
        s.near("far", "town")
        s.wait(SELDOM_WITH_ANY_S + 600)
        assert names(s, "far") == ["film"]


@pytest.mark.long
def test_news_that_keeps_coming_gets_fewer_hotspots():
    with hamlet("hotspot", "far") as s:
        s.near("far", "town")
        for number in range(60):
            s.publish(**{str(number): 0.01})
            s.wait(59)
        assert BURST <= hotspots(s, "town") <= BURST + HOUR_S / EVERY_S
        s.wait(EVERY_S + 200)
        assert len(names(s, "far")) == 60


@pytest.mark.long
@pytest.mark.parametrize(("first_serial", "most"), [(0, 0), (UNTAGGED_SERIALS, 9)])
def test_a_peer_that_passes_on_no_news_is_left_alone(first_serial, most):
    """Release 0.1.0 counts in ones: from zero, or after a downgrade from where it was."""

    def refuse(*_):
        raise Refused("no such route")

    with site() as s:
        s.add("far", "old", direct="hotspot", **SLOWLY)
        serials = count(first_serial + 2**16)
        s.radios["old"].keyring.next_serial = lambda news: next(serials)
        s.radios["old"]._news_links._reason = lambda sighting: None
        s["old"].serving.news = s.wifi["old"].news = refuse
        s.cut("far")
        s.publish(film=1)
        s.wait(100)
        s.near("far", "old")
        s.wait(3 * HOUR_S)
        assert s.hears("far") == ["old"] and bool(most) <= hotspots(s, "old") <= most


@pytest.mark.parametrize(
    ("way", "cannot_host"), [*((way, None) for way in WAYS), ("hotspot", "far"), ("hotspot", "relay")]
)
def test_a_new_key_passes_from_hand_to_hand_but_not_to_the_revoked(way, cannot_host):
    with hamlet(way, "far", "relay", "thief") as s:
        if cannot_host:
            s.wifi[cannot_host].offered_modes = {"infrastructure"}
        old_secret = s.radios["far"].keyring.key.secret
        revoke(s.world.coordinator, "thief")
        s.wait(70)
        s.near("relay", "town")
        s.wait(200)
        s.near("relay", "far")
        s.near("thief", "relay", "town")
        s.wait(600)
        s.restart("far")
        s.wait(60)
        secrets = {device: radios.keyring.key.secret for device, radios in s.radios.items()}
        assert secrets["far"] == secrets["relay"] == secrets["town"] != secrets["thief"] == old_secret
        assert s.hears("far") == ["relay"] and s.hears("thief") == []


@every_way
def test_a_newcomer_brings_the_roster_that_lists_it(way):
    with hamlet(way, "far") as s:
        s.add("newcomer", **WAYS[way])
        s.near("far", "newcomer")
        s.wait(400)
        assert s.hears("far") == ["newcomer"] and not s.wifi["far"].connections


def test_a_carried_roster_never_takes_the_keyring_back():
    with site() as s:
        keys = [(generation, bytes([generation]) * 16) for generation in (2, 1, 0)]
        s.add("a")
        keyring = Keyring(s["a"].ports.journal, "a", lambda: None)
        keyring.update(Roster(keys[1:], 0, ["a", "b"]))
        keyring.take_carried(Roster(keys[2:], 0, ["a", "b", "c"]))
        assert keyring.key.secret == keys[1][1] and keyring.lists(2)
        keyring.take_carried(Roster(keys, 0, ["a"]))
        assert keyring.key.secret == keys[0][1] and keyring.lists(2)


@pytest.mark.parametrize("reserved", [512, SERIALS - 3000])
def test_serials_rise_and_keep_their_tags_across_an_upgrade_restarts_and_the_wrap(reserved):
    with site() as s:
        s.add("a")
        s.radios["a"].keyring._serial_table.commit({"reserved": reserved})
        serials = [reserved]
        for records in (1, 31, 32, 33, 2):
            keyring = Keyring(s["a"].ports.journal, "a", lambda: None)
            for number in range(records):
                tag = NewsTag.of(-number, is_off_grid=number % 3 == 0)
                serials.append(keyring.next_serial(tag))
                assert Beacon(number=0, serial=serials[-1]).news == tag
        assert all(is_later(later, earlier) for earlier, later in pairwise(serials))


@pytest.mark.long
def test_a_room_full_of_hotspots_gets_everything_and_settles():
    offline = list("abcd")
    with hamlet("hotspot", *offline, online=("town", "other")) as s:
        s.publish(**dict.fromkeys(offline, 2))
        for pair in combinations(s.wifi, 2):
            s.near(*pair)
        requests = [s.get(device, device, 9 * HOUR_S) for device in offline]
        s.wait(900)
        before = [hotspots(s, device) for device in s.wifi]
        assert all(request.state == "done" for request in requests) and max(before) <= 8
        s.wait(900)
        assert [hotspots(s, device) for device in s.wifi] == before
