from itertools import combinations

import pytest

from agent.radio.links.hotspots import LONGEST_S
from agent.radio.ports import RadioFault
from coordinator.admin import revoke
from protocol.beacon import MAX_WANTS, Beacon, Step
from protocol.units import HOUR_S
from tests.support.site import site, with_film
from tests.support.story import SEGMENT

MUTE = RadioFault("BlueZ refuses the advert", "change the kernel")
WAYS = {"lan": {"lan": True}, "adhoc": {"direct": "adhoc"}, "hotspot": {"direct": "hotspot"}}
every_way = pytest.mark.parametrize("way", WAYS)


@every_way
def test_a_file_goes_from_seed_to_relay_to_subscriber_and_every_link_is_let_go(way):
    with site() as s:
        with_film(s, "sub", **WAYS[way])
        s.add("friend", **WAYS[way])
        s.near("sub", "friend")
        s.wait(60)
        s.apart("sub", "friend")
        request = s.get("sub", "film")
        s.near("friend", "seed")
        s.wait(120)
        s.apart("friend", "seed")
        s.near("friend", "sub")
        s.wait(120)
        assert request.bytes.relay == 3 * SEGMENT
        assert [len(s.wifi[device].calls) for device in ("seed", "friend", "sub")] == [0, 1, 1]
        assert not any(one.connections or one.mode == "ap" for one in s.wifi.values())


@every_way
def test_wifi_is_used_again_only_for_a_new_want_or_new_inventory(way):
    with site() as s:
        with_film(s, "sub", "empty", slots=30, **WAYS[way])
        s.publish(rare=MAX_WANTS + 1, other=MAX_WANTS + 1)  # Too large for a query.
        s.near("sub", "seed", "empty")
        s.wait(300)
        calls = s.wifi["sub"].calls
        assert calls == [], "it wants nothing"
        request = s.get("sub", "rare", 9 * HOUR_S)
        s.wait(HOUR_S)
        s.apart("sub", "seed")
        s.wait(300)
        s.near("sub", "seed")
        s.wait(300)
        assert [peer for peer, _ in calls] == ["seed"], "one holds nothing, and the other has been asked"
        s.get("sub", "other", 9 * HOUR_S)
        s.wait(300)
        assert len(calls) == 2
        s.pin("seed", "rare")
        s.wait(400)
        assert len(calls) == 3 and request.bytes.seed == (MAX_WANTS + 1) * SEGMENT


def test_what_one_link_changed_does_not_raise_another():
    with site() as s:
        s.add("a", "b", direct="hotspot")
        s.publish(film=2, nowhere=1, own=1)
        s.pin("a", "film")
        s.pin("b", "own")
        s.get("a", "nowhere")
        s.do(s["b"].pin("film", HOUR_S))
        s.near("a", "b")
        s.wait(1800)
        assert not s["b"].store.unfilled_seeds and len(s.wifi["a"].links) == 1


@pytest.mark.parametrize("way", ["lan", "adhoc"])
@pytest.mark.parametrize("mute", ["seed", "sub"])
def test_a_device_that_cannot_advertise_still_gives_and_takes(way, mute, caplog):
    with site() as s:
        with_film(s, "sub", **WAYS[way])
        s.bluetooth[mute].advert_fault = MUTE
        s.wait(30)
        s.near("sub", "seed")
        s.wait(100)
        request = s.get("sub", "film")
        s.wait(100)
        assert request.bytes.seed == 3 * SEGMENT and not s.wifi[mute].connections
        assert caplog.text.count("only scans") == 1


def test_a_network_that_isolates_its_clients_is_passed_over_for_a_hotspot():
    with site() as s:
        with_film(s, "sub", lan=True, direct="hotspot")
        s.wifi["seed"].is_isolated = True
        s.near("sub", "seed")
        request = s.get("sub", "film")
        s.wait(120)
        assert request.bytes.seed == 3 * SEGMENT and s.modes_used("sub") == ["infrastructure"]


def test_a_network_that_keeps_failing_barely_holds_up_a_call_until_it_works_again():
    with site() as s:
        with_film(s, "sub", lan=True, direct="hotspot")
        s.near("sub", "seed")
        s.wait(30)

        def held_up_s(name):
            s.publish(**{name: 1})
            s.pin("seed", name)
            s.wait(60)
            s.wifi["sub"].calls.clear()
            request = s.get("sub", name)
            while not s.wifi["sub"].calls:
                s.wait(0.1)
            dialled_s = s.now
            while s.radios["sub"].hotspots.is_at_rest and not s.wifi["sub"].connections:
                s.wait(0.1)
            took_s = s.now - dialled_s
            s.wait(90)
            assert request.bytes.seed == SEGMENT
            return took_s

        s.wifi["seed"].is_isolated = True
        assert [held_up_s(name) > 1 for name in "abcd"] == [True, True, True, False]
        s.wifi["seed"].is_isolated = False
        assert held_up_s("e") < 1 and s.modes_used("seed") == ["ap"] * 4
        s.wifi["seed"].is_isolated = True
        assert held_up_s("f") > 1


@pytest.mark.parametrize(
    ("cannot_host", "modes"),
    [
        ([], [["ap"], ["infrastructure"]]),
        (["sub"], [["ap"], ["infrastructure"]]),
        (["seed"], [["infrastructure"], ["ap"]]),
        (["seed", "sub"], [[], []]),
    ],
)
def test_the_one_who_is_called_hosts_if_it_can(cannot_host, modes):
    with site() as s:
        with_film(s, "sub", direct="hotspot")
        for device in cannot_host:
            s.wifi[device].offered_modes = {"infrastructure"}
        s.wait(70)
        s.near("sub", "seed")
        request = s.get("sub", "film")
        s.wait(600)
        assert [s.modes_used("seed"), s.modes_used("sub")] == modes
        assert request.bytes.seed == (3 * SEGMENT if modes[0] else 0)


def test_a_crowd_shares_one_hotspot():
    with site() as s:
        with_film(s, "x", "y", "z", segments=10, direct="hotspot")
        requests = [s.get(device, "film") for device in "xyz"]
        s.near("seed", *"xyz")
        s.wait(300)
        assert [request.bytes.seed for request in requests] == [10 * SEGMENT] * 3
        assert s.modes_used("seed") == ["ap"]


@pytest.mark.parametrize("seed", range(6))
def test_devices_that_all_call_each_other_all_get_through(seed):
    with site(seed) as s:
        devices = "abcde"[: 2 + seed % 4]
        for device in devices:
            s.add(device, direct="hotspot")
            s.wait(seed * 1.3)
            s.publish(**{device: 1})
            s.pin(device, device)
        requests = [s.get(device, name, 9 * HOUR_S) for device in devices for name in devices]
        for pair in combinations(devices, 2):
            s.near(*pair)
        s.wait(1200)
        assert not any(request.is_open or request.bytes.origin for request in requests)


def test_a_hotspot_that_keeps_failing_is_tried_ever_more_rarely_and_then_works():
    with site() as s:
        with_film(s, "sub", direct="hotspot")
        s.wifi["sub"].fault = RadioFault("the link did not come up", "see the journal")
        s.near("sub", "seed")
        request = s.get("sub", "film", 9 * HOUR_S)
        s.wait(3 * HOUR_S)
        assert 4 <= len(s.wifi["seed"].links) <= 12
        assert s.status("sub").problems == ["the link did not come up; see the journal"]
        s.wifi["sub"].fault = None
        s.wait(HOUR_S + 300)
        assert request.bytes.seed == 3 * SEGMENT and s.status("sub").problems == []


def test_a_replayed_call_is_answered_once():
    with site() as s:
        with_film(s, "sub", direct="hotspot")
        s.near("sub", "seed")
        request = s.get("sub", "film")
        while not s.radios["sub"].own_beacon.state.step:
            s.wait(0.1)
        s.wait(3)
        s.stranger.send(s.bluetooth["sub"].record)
        s.apart("sub", "seed")
        s.near("seed", "stranger")
        s.wait(HOUR_S - 100)
        assert s.modes_used("seed") == ["ap"] and s.wifi["seed"].network is None
        assert request.bytes.seed == 0


def test_a_long_transfer_gives_the_owners_network_a_turn():
    with site() as s:
        with_film(s, "sub", segments=400, direct="hotspot")
        s.near("sub", "seed")
        request = s.get("sub", "film")
        s.wait(LONGEST_S + 60)
        assert request.is_open and s.wifi["sub"].network is s.wifi["seed"].network is None
        s.wait(LONGEST_S)
        assert request.bytes.seed == 400 * SEGMENT and s.unaccounted_bytes() == 0


def test_links_in_a_row_give_it_a_turn_too():
    with site() as s:
        s.add("sub", slots=0, direct="hotspot")
        for seed in "abc":
            s.add(seed, slots=200, direct="hotspot")
            s.publish(**{seed: 200})
            s.pin(seed, seed)
            s.get("sub", seed)
        s.near("sub", *"abc")
        away = ""
        for _ in range(180):
            s.wait(10)
            away += "x" if s.wifi["sub"].network else " "
        assert len(away.split(" " * 6)) >= 2 and max(map(len, away.strip().split(" " * 6))) <= LONGEST_S / 10


def test_a_hotspot_that_costs_a_relay_its_uplink_does_not_bring_on_the_next():
    with site() as s:
        with_film(s, "sub", direct="hotspot")
        s.add("friend", direct="hotspot")
        s.near("sub", "friend")
        s.wait(60)
        s.apart("sub", "friend")
        s.get("sub", "film")
        s.near("friend", "seed")
        s.wait(200)
        inventory_version = s.radios["friend"].own_beacon.state.inventory_version
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.wait(200)
        assert (
            len(s["friend"].store.held) == 3
            and s.radios["friend"].own_beacon.state.inventory_version == inventory_version
        )


def test_a_peer_that_keeps_gaining_other_things_is_visited_less_and_less():
    with site() as s:
        with_film(s, "sub", slots=30, direct="hotspot")
        s.publish(rare=MAX_WANTS + 1)  # Too large for a query.
        s.near("sub", "seed")
        request = s.get("sub", "rare", 9 * HOUR_S)
        for _ in range(60):
            s.radios["seed"].own_beacon.note_new_inventory()
            s.wait(60)
        assert 3 <= len(s.wifi["sub"].links) <= 6
        s.pin("seed", "rare")
        s.wait(HOUR_S / 2 + 200)
        assert request.bytes.seed == (MAX_WANTS + 1) * SEGMENT


def test_a_call_under_a_revoked_devices_key_is_not_answered():
    with site() as s:
        s.add("a", "b", "thief", direct="hotspot")
        call = Beacon(number=0, serial=999, step=Step.CALLING, partner=1, can_join=True, can_host=True)
        s.stranger.send(s.radios["thief"].keyring.key.seal(call))
        revoke(s.world.coordinator, "thief")
        s.near("b", "stranger")
        s.wait(200)
        assert s.wifi["b"].links == []


@pytest.mark.parametrize("way", ["adhoc", "hotspot"])
def test_an_error_that_nobody_foresaw_does_not_end_direct_links(way):
    with site() as s:
        with_film(s, "sub", **WAYS[way])
        s.wifi["sub"].fault = KeyError("State")
        s.restart("sub")
        s.near("sub", "seed")
        request = s.get("sub", "film")
        s.wait(100)
        assert "KeyError" in s.status("sub").problems[0]
        s.wifi["sub"].fault = None
        s.wait(600)
        assert request.bytes.seed == 3 * SEGMENT


def test_a_name_is_looked_up_from_a_peer_that_is_only_heard():
    with site() as s:
        with_film(s, "sub", lan=True)
        s.world.stop_coordinator()
        s.near("sub", "seed")
        s.wait(30)
        request = s.get("sub", "film")
        s.wait(30)
        assert request.bytes.seed == 3 * SEGMENT


def test_peers_says_who_can_be_reached_or_why_not():
    with site() as s:
        s.add("me", lan=True, direct="hotspot")
        s.add("neighbour", "isolated", lan=True)
        s.add("passer-by", direct="hotspot")
        s.add("stranger's network")
        s.wifi["isolated"].is_isolated = True
        s.near("me", "neighbour", "isolated", "passer-by", "stranger's network")
        s.wait(60)
        assert s.survey("me") == {
            "neighbour": "yes: 192.0.2.2:7421",
            "isolated": "no: 192.0.2.3:7421: no answer in time, and it does not use hotspots",
            "passer-by": "on demand: by hotspot",
            "stranger's network": "no: no network in common, and it does not use hotspots",
        }
        assert s.survey("stranger's network") == {"me": "no: no network in common, and --direct is off here"}
        assert s.wifi["me"].links == []
