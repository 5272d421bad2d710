import asyncio

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from agent.events import PeerDropped
from agent.limits.news_allowance import LEAST_BYTES
from agent.requests.request import State
from agent.uplink.control_link import ANSWER_S
from coordinator.admin import revoke, withdraw
from coordinator.policies.adaptive.policy import Adaptive
from protocol import wire
from protocol.errors import BadInput, NotKnownYet, Refused
from protocol.listings.bulletin import SignedBulletin
from protocol.messages.peer import NewsAnswer, NewsQuery
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT
from tests.support.village import names, paid_bytes, village, walk


def overhear(s, device):
    """The bytes of each query that a device answers, with its answer."""
    sizes, news = [], s[device].off_grid.news
    answer = news.answer

    def listening(peer, query):
        sizes.append(len(wire.encode((query, said := answer(peer, query)))))
        return said

    news.answer = listening
    return sizes


def test_the_catalogue_passes_through_an_offline_peer_and_says_how_old_it_is():
    with village("sub", "mule") as s:
        s.publish(film=2, notes=0.001)
        s.wait(5)
        assert names(s, "sub") == []
        walk(s, "town", "mule")
        s.wait(3 * HOUR_S)
        walk(s, "mule", "sub")
        s.restart("sub")
        assert names(s, "sub") == ["film", "notes"]
        assert names(s, "sub", "no") == ["notes"]
        assert s["sub"].bulletin.catalogue_age_s == pytest.approx(3 * HOUR_S, abs=20)
        walk(s, "town", "sub")
        assert s["sub"].bulletin.catalogue_age_s < 10


def test_two_devices_that_agree_find_that_out_in_one_short_exchange_each():
    with village("a", "b") as s:
        s.world.publish({f"file {number}": SEGMENT for number in range(300)})
        s.wait(5)
        walk(s, "town", "a", "b", "a")
        heard = overhear(s, "a"), overhear(s, "b")
        walk(s, "a", "b")
        assert [len(sizes) for sizes in heard] == [1, 1]
        assert max(map(sum, heard)) < 100


def test_devices_that_are_online_exchange_no_news():
    with village(online=("a", "b")) as s:
        s.publish(film=1)
        s.wait(HOUR_S)
        heard = overhear(s, "a"), overhear(s, "b")
        walk(s, "a", "b")
        assert heard == ([], [])


def test_a_publication_costs_a_small_part_of_a_large_catalogue():
    with village() as s:
        s.world.publish({f"file {number}": SEGMENT for number in range(1000)})
        s.wait(5)
        whole_bytes = s["town"].limits.news.spent_bytes
        s.publish(one_more=1)
        s.wait(5)
        assert 0 < s["town"].limits.news.spent_bytes - whole_bytes < whole_bytes / 5


def test_a_metered_link_pays_for_a_huge_catalogue_a_day_at_a_time_and_sooner_for_a_peer():
    with village("sub", budget=0) as s:
        for part in range(3):  # Too few segments each for a page, so that the sheets hold all the digests.
            s.world.publish({f"{part} {number}": 31 * SEGMENT for number in range(130)})
        s.wait(5)
        assert LEAST_BYTES / 2 <= s["town"].limits.news.spent_bytes < LEAST_BYTES * 0.7
        walk(s, "town", "sub")
        assert len(names(s, "sub")) == 390


@pytest.mark.parametrize("trick", ["forged", "older", "altered part"])
def test_a_peer_can_neither_forge_the_bulletin_nor_roll_it_back(trick):
    with village("sub", "liar") as s:
        s.publish(old=1)
        s.wait(5)
        older = s["town"].bulletin.signed
        s.publish(film=1)
        s.wait(5)
        walk(s, "town", "sub")
        s.publish(new=1)
        s.wait(5)
        latest, parts = s["town"].bulletin.signed, list(s["town"].bulletin.parts.values())
        forged = SignedBulletin.sign(replace(latest.read(), sheets=[]), Ed25519PrivateKey.generate())
        head = {"forged": forged, "older": older, "altered part": latest}[trick]
        greeting = s["town"].off_grid.news.greeting()
        s["liar"].off_grid.news.answer = lambda *_: NewsAnswer(greeting, head, [one + b"!" for one in parts])
        walk(s, "liar", "sub")
        assert names(s, "sub") == ["film", "old"]
        assert bool(s.told("sub", PeerDropped)) == (trick == "forged")
        walk(s, "town", "sub")
        assert names(s, "sub") == ["film", "new", "old"]


def test_a_revocation_travels_and_the_revoked_device_hears_nothing_more():
    with village("sub", "mule", "thief") as s:
        s.publish(film=1)
        s.get("thief", "film")
        walk(s, "thief", "sub")
        assert s["sub"].off_grid.mailbag.senders("requests") == ["thief"]
        revoke(s.world.coordinator, "thief")
        s.wait(5)
        walk(s, "town", "mule", "sub")
        s.restart("sub")
        walk(s, "sub", "thief")
        assert s["sub"].off_grid.mailbag.senders("requests") == []
        assert s["thief"].bulletin.serial < s["sub"].bulletin.serial
        with pytest.raises(Refused):
            s["sub"].serving.news("thief", NewsQuery(s["thief"].off_grid.news.greeting()))


def test_a_withdrawal_travels_and_ends_pins_copies_and_requests():
    with village("mule", online=("town", "sub")) as s:
        s.publish(film=2, other=1)
        s.wait(5)
        s.pin("sub", "film")
        s.cut("sub")
        request = s.get("sub", "other")
        for name in ("film", "other"):
            withdraw(s.world.coordinator, name)
        s.wait(5)
        walk(s, "town", "mule", "sub")
        assert (s["sub"].seed.pins, s.disk("sub"), names(s, "sub")) == ([], {}, [])
        assert request.state is State.FAILED
        assert "withdrawn" in request.error


@pytest.mark.parametrize("files", [3, 100])
def test_a_folder_that_a_friend_holds_is_got_pinned_and_subscribed_to_without_an_uplink(files):
    with village("sub") as s:
        s.world.publish({f"notes/{number}": 4000 for number in range(files)})
        s.wait(5)
        s.pin("town", "notes")
        s.meet("town", "sub", None)
        request = s.get("sub", "notes")
        s.do(s["sub"].pin("notes"))
        s.do(s["sub"].subscriptions.add("notes", "mirror", HOUR_S, new_only=True))
        s.wait(5)
        assert (request.state, request.bytes.seed) == (State.DONE, 4000 * files)
        assert len(s.disk("sub")) == files
        s.world.publish({"notes/new": 5000})
        s.wait(30)
        assert s["sub"].outputs.deliveries.get("mirror/new")


def test_a_file_that_a_peer_has_only_kept_is_found_by_name():
    with village("sub", budget=0, policy=Adaptive()) as s:
        s.publish(film=2)
        s.get("town", "film", 0)
        s.wait(5)
        s.cut("town")
        s.meet("town", "sub", None)
        assert s.get("sub", "film").bytes.seed == 2 * SEGMENT


def test_an_older_bulletin_takes_no_subscribed_file_back_a_version():
    with village(online=("sub",)) as s:
        s.publish(film=1)
        s.do(s["sub"].subscriptions.add("", "mirror", 0, new_only=False))
        s.wait(5)
        s["sub"].limits.news.spend(LEAST_BYTES)
        s.world.publish({"film": SEGMENT, "later": SEGMENT}, edition="second")
        s.wait(5)
        opened = len(s["sub"].subscriber.requests)
        s.cut("sub")
        s.wait(HOUR_S)
        assert s["sub"].subscriptions.all[""].versions == {"film": 2, "later": 1}
        assert len(s["sub"].subscriber.requests) == opened
        assert s.do(s["sub"].resolver.resolve("film", ()))[0].read().version == 2
        assert paid_bytes(s, "sub") == 3 * SEGMENT


def test_a_restored_coordinator_issues_a_bulletin_that_is_later_than_any_on_a_device():
    with village("sub") as s:
        s.publish(film=1)
        s.wait(5)
        ahead = replace(s["town"].bulletin.head, serial=10**9, sheets=[])
        s["town"].bulletin.adopt(SignedBulletin.sign(ahead, s.world._key), ahead)
        s.cut("town")
        s.restore("town")
        s.wait(10)
        walk(s, "town", "sub")
        assert (s["sub"].bulletin.serial, names(s, "sub")) == (10**9 + 1, ["film"])


def test_a_restart_of_the_coordinator_changes_no_bulletin():
    with village() as s:
        s.publish(film=40, notes=1)
        s.wait(DAY_S)
        signed = s["town"].bulletin.signed
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.wait(HOUR_S)
        assert s["town"].control.is_online
        assert s["town"].bulletin.signed == signed


def test_a_device_that_has_never_reached_the_coordinator_learns_the_rules_and_says_what_it_lacks():
    with village(records_s=DAY_S) as s:
        s.add("sub")
        s.cut("sub")
        s["sub"].ports.journal.__init__()
        s.restart("sub")
        with pytest.raises(NotKnownYet, match="has not learned the catalogue"):
            names(s, "sub")
        walk(s, "town", "sub")
        assert s["sub"].control.rules == s["town"].control.rules
        with pytest.raises(NotKnownYet, match="has not heard of 'film'"):
            s.do(s["sub"].pin("film"))
        s.restore("sub")
        with pytest.raises(BadInput, match="nothing is published"):
            s.do(s["sub"].pin("film"))


def test_an_uplink_that_swallows_everything_is_waited_for_once():
    async def never():
        await asyncio.Event().wait()

    with village(online=("town", "sub")) as s:
        s.publish(film=1)
        s.wait(5)
        s["sub"].control._channel.send = lambda frame: None
        s["sub"].ports.uplink.connect = never
        began_s = s.world.loop.now()
        assert names(s, "sub") == names(s, "sub") == ["film"]
        assert s.world.loop.now() - began_s == ANSWER_S < s["sub"].bulletin.catalogue_age_s
        request = s.get("sub", "film")
        walk(s, "sub", "town")
        assert request.bytes.relay == SEGMENT


def test_a_device_that_has_yet_to_notice_its_outage_is_told_of_a_publication():
    with village(online=("town", "sub")) as s:
        s.world.coordinator.fleet.devices["sub"].connection.send = lambda frame: None
        s.publish(film=1)
        s.wait(5)
        walk(s, "town", "sub")
        assert s["sub"].control.is_online
        assert s["sub"].catalogue.entry("film")


def test_a_few_publications_in_a_row_are_each_in_the_bulletin_at_once():
    with village() as s:
        s.wait(HOUR_S)
        for name in ("one", "two", "three"):
            s.world.publish({name: SEGMENT})
            s.wait(0.1)
            assert s["town"].catalogue.entry(name)
