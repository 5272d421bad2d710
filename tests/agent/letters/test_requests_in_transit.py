from itertools import pairwise

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from agent.events import PeerDropped
from agent.forwarding.by_history import ByHistory
from agent.letters.request_letter import OVERTIME_S
from agent.requests.request import State, Target
from agent.settings import AgentSettings
from coordinator.policies.adaptive.policy import Adaptive
from protocol import wire
from protocol.errors import Unreachable
from protocol.letters.letter import MAX_REQUESTS, AgedLetter, RequestsBody
from protocol.messages.peer import NewsAnswer
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT
from tests.support.village import paid_bytes, village, walk

THERE_AND_BACK = "sub", "mule", "town", "mule", "sub"


@pytest.mark.parametrize("policy", [None, Adaptive()])
@pytest.mark.parametrize("sizes", [{"film": 3 * SEGMENT}, {f"film/{number}": 4000 for number in range(100)}])
def test_a_name_that_is_not_known_yet_travels_to_an_uplink_and_the_content_comes_back(sizes, policy):
    with village("sub", "mule", policy=policy) as s:
        s.world.publish(sizes)
        request = s.get("sub", "film")
        assert request.is_unresolved
        walk(s, *THERE_AND_BACK)
        assert (request.state, request.bytes.relay) == (State.DONE, sum(sizes.values()))
        assert paid_bytes(s, "town") == sum(sizes.values())
        assert s.unaccounted_bytes() == 0


def test_every_step_outlasts_a_restart_of_every_device():
    with village("sub", "mule") as s:
        s.publish(film=2)
        key = s.get("sub", "film").id
        for pair in pairwise(THERE_AND_BACK):
            for device in ("sub", "mule", "town"):
                s.restart(device)
            walk(s, *pair)
        assert s["sub"].subscriber.requests[key].state is State.DONE
        assert paid_bytes(s, "town") == 0  # Not again since its last restart.


def test_word_of_a_delivery_clears_the_copies():
    with village("sub", "mule", "bystander") as s:
        s.publish(film=2)
        s.get("sub", "film")
        walk(s, "sub", "mule", "town", "bystander", "town", "mule")
        assert [len(s.disk(one)) for one in ("mule", "bystander")] == [2, 2]
        walk(s, "mule", "sub", "mule", "bystander")
        assert [len(s.disk(one)) for one in ("mule", "bystander")] == [0, 0]


def test_a_cancelled_request_is_no_longer_paid_for():
    with village("sub", "mule") as s:
        s.publish(film=2)
        request = s.get("sub", "film")
        walk(s, "sub", "mule")
        s.do(s["sub"].subscriber.cancel(request.id))
        walk(s, "sub", "mule", "town")
        assert (request.state, paid_bytes(s, "town")) == (State.CANCELLED, 0)


def test_two_devices_do_not_both_pay_unless_the_first_never_delivers():
    with village("sub", "mule", online=("one", "other")) as s:
        s.publish(film=2)
        request = s.get("sub", "film")
        walk(s, "sub", "mule", "one")
        s.wait(HOUR_S / 2)
        walk(s, "sub", "other")
        s.wait(DAY_S)
        assert (paid_bytes(s, "one"), paid_bytes(s, "other")) == (2 * SEGMENT, 0)
        assert request.state is State.FETCHING
        walk(s, "sub", "other")
        assert request.state is State.DONE


def test_a_turn_that_is_not_used_passes_to_another_device():
    with village("sub", online=("one", "other")) as s:
        s.publish(film=1)
        s.get("sub", "film", DAY_S)
        s["one"].fetcher.wake = lambda: None
        walk(s, "sub", "one")
        s.cut("one")
        walk(s, "sub", "other")
        assert paid_bytes(s, "other") == 0
        s.wait(HOUR_S)
        assert paid_bytes(s, "other") == SEGMENT


def test_only_a_free_link_or_the_fill_budget_pays():
    with village("sub", budget=0) as s:
        s.publish(film=3)
        request = s.get("sub", "film", 7 * DAY_S)
        s.meet("sub", "town", None)
        s.wait(HOUR_S)
        assert paid_bytes(s, "town") == 0
        s.restart("town", AgentSettings(10 * SEGMENT, fill_budget_bytes=SEGMENT))
        s.meet("sub", "town", None)
        s.wait(HOUR_S)
        assert request.bytes.total == SEGMENT
        s.wait(DAY_S)
        assert request.bytes.total == 2 * SEGMENT
        s.world.set_uplink("town", "free")
        s.wait(5)
        assert (request.state, paid_bytes(s, "town")) == (State.DONE, 2 * SEGMENT)


def test_a_file_that_is_larger_than_its_carriers_store_comes_in_several_trips():
    with village("sub", "mule") as s:
        s.publish(film=40)
        request = s.get("sub", "film", DAY_S)
        for _ in range(8):
            walk(s, *THERE_AND_BACK)
        assert (request.state, paid_bytes(s, "town")) == (State.DONE, 40 * SEGMENT)


def test_a_request_past_its_patience_keeps_waiting_and_its_letter_is_renewed():
    with village("sub", "mule") as s:
        s.publish(film=1)
        walk(s, "town", "sub")
        request = s.get("sub", "film")
        s.wait(30 * DAY_S)
        assert request.state is State.FETCHING
        walk(s, *THERE_AND_BACK)
        assert request.state is State.DONE


def test_a_letter_expires_although_its_carriers_clock_starts_anew_at_each_boot():
    with village("sub", "mule") as s:
        s.get("sub", "film", 0)
        walk(s, "sub", "mule")
        booted_s = s.world.loop.now()

        def resetting(device, ports):
            behind_s = s.world.loop.now() - booted_s
            clock = type("Reset", (), {})()
            clock.now = lambda: ports.clock.now() - behind_s
            clock.call_at = lambda when_s, callback: ports.clock.call_at(when_s + behind_s + 1e-6, callback)
            return type(ports)(**vars(ports) | {"clock": clock})

        s.world.ports_for_run = resetting
        held = []
        for _ in range(5):
            s.wait(OVERTIME_S / 4 + HOUR_S / 2)
            s.restart("mule")
            held.append(bool(s["mule"].off_grid.mailbag.get("sub", "requests")))
        assert held[:3] + held[4:] == [True, True, True, False]


@pytest.mark.parametrize("trick", ["altered", "own key", "own certificate", "replayed"])
def test_a_carrier_can_neither_forge_a_request_nor_bring_an_old_one_back(trick):
    with village("sub", "liar") as s:
        s.publish(film=1)
        request = s.get("sub", "film")
        letter = s["sub"].off_grid.mailbag.get("sub", "requests").letter
        s.do(s["sub"].subscriber.cancel(request.id))
        s.wait(5)
        walk(s, "sub", "town")
        liar, later = s["liar"].ports.identity, replace(letter, serial=letter.serial + 9, signature=b"")
        forged = {
            "altered": replace(later, signature=letter.signature),
            "own key": later.signed(Ed25519PrivateKey.generate()),
            "own certificate": replace(later, certificate=liar.certificate).signed(liar.key),
            "replayed": letter,
        }[trick]
        greeting = s["liar"].off_grid.news.greeting()
        s["liar"].off_grid.news.answer = lambda *_: NewsAnswer(greeting, letters=[AgedLetter(forged, 0.0)])
        walk(s, "liar", "town")
        assert paid_bytes(s, "town") == 0
        assert bool(s.told("town", PeerDropped)) == (trick != "replayed")


def test_a_device_that_lost_its_journal_is_heard_again():
    with village("sub", "mule") as s:
        s.publish(film=1, other=1)
        for _ in range(3):
            s.get("sub", "other")
            s.wait(5)
        walk(s, "sub", "mule")
        s["sub"].ports.journal.__init__()
        s.restart("sub")
        request = s.get("sub", "film")
        walk(s, *THERE_AND_BACK)
        assert (request.state, paid_bytes(s, "town")) == (State.DONE, SEGMENT)


def test_one_device_has_a_bounded_number_of_requests_in_transit_and_the_rest_follow():
    with village("sub") as s:
        s.world.publish({f"{number}": 1000 for number in range(MAX_REQUESTS + 20)})
        s.wait(5)
        walk(s, "town", "sub")
        requests = [s.get("sub", f"{number}") for number in range(MAX_REQUESTS + 20)]
        s.wait(5)
        assert len(s["sub"].off_grid.request_letter.requests) == MAX_REQUESTS
        s.meet("town", "sub", 10)
        assert {request.state for request in requests} == {State.DONE}


def test_an_unresolved_request_is_joined_and_fails_only_on_the_coordinators_word():
    with village("sub") as s:
        request = s.do(s["sub"].get("flim", Target("out"), DAY_S))
        assert s.do(s["sub"].get("flim", Target("out"), HOUR_S)) is request
        assert request.deadline_s == s.world.loop.now() + HOUR_S
        s.publish(film=1)
        s.wait(5)
        walk(s, "town", "sub")
        assert request.is_open
        s.restore("sub")
        s.wait(5)
        assert request.state is State.FAILED
        assert "did you mean 'film'" in request.error


def test_a_request_for_a_version_that_has_been_replaced_gets_the_new_one():
    with village("sub", "mule") as s:
        s.publish(film=2)
        s.wait(5)
        walk(s, "town", "sub")
        request = s.get("sub", "film")
        s.world.publish({"film": 3 * SEGMENT}, edition="second")
        s.wait(5)
        walk(s, *THERE_AND_BACK)
        assert (request.state, request.bytes.total) == (State.DONE, 3 * SEGMENT)


@pytest.mark.parametrize("files", [1, 100])
def test_a_subscriptions_new_files_are_carried(files):
    with village("sub", "mule") as s:
        s.do(s["sub"].subscriptions.add("news/", "mirror", DAY_S, new_only=False))
        s.world.publish({f"news/{number}": 4000 for number in range(files)})
        s.wait(5)
        walk(s, "town", "mule", *THERE_AND_BACK)
        assert all(s["sub"].outputs.deliveries.get(f"mirror/{number}") for number in range(files))
        assert not s["sub"].subscriptions.all["news/"].error


def test_a_pin_and_a_stream_are_fetched_by_a_friend_with_an_uplink():
    with village("sub") as s:
        s.publish(film=2, clip=3)
        s.wait(5)
        s.meet("sub", "town", None)
        s.do(s["sub"].pin("film"))
        (signed,) = s.do(s["sub"].resolver.resolve("clip", ()))
        assert len(s.do(s["sub"].streaming.read(signed, signed.read(), 2, 2))) == SEGMENT
        s.wait(5)
        assert s.disk("sub").keys() >= set(s.digests("film"))
        assert paid_bytes(s, "town") == 3 * SEGMENT


def test_nobody_pays_for_a_request_that_refuses_early_or_whose_coordinator_is_back_in_a_moment():
    with village("patient", online=("town", "blinker")) as s:
        s.publish(film=1)
        s.wait(5)
        for device in ("patient", "blinker"):
            s.meet(device, "town", None)
        held_back = s.get("patient", "film", refuses_early=True)
        s.get("blinker", "film", DAY_S)
        s.wait(1)
        s.cut("blinker")
        s.wait(20)
        s.restore("blinker")
        s.wait(HOUR_S / 2)
        assert s["town"].off_grid.mailbag.senders("requests") == []
        s.wait(HOUR_S)
        assert held_back.state is State.DONE


def test_a_full_store_carries_for_the_subscriber_that_it_meets_most(monkeypatch):
    def carried():
        with village("friend", "stranger", "other", "post") as s:
            s.add("mule", slots=2)
            s.cut("mule")
            s.publish(near=1, far=1, farther=1)
            for _ in range(5):
                walk(s, "mule", "friend")
                s.wait(DAY_S)
            s.restart("mule")
            for device, name in (("stranger", "far"), ("other", "farther"), ("friend", "near")):
                s.get(device, name, DAY_S)
                walk(s, device, "post", "town", "mule")
            return s.digests("near")[0] in s.disk("mule")

    assert carried()
    monkeypatch.setattr(ByHistory, "worth", lambda *_: 0.5)
    assert not carried()


def test_the_last_worths_outlast_a_restart():
    with village(online=("town", "sub"), policy=Adaptive()) as s:
        s.publish(film=1)
        s.get("sub", "film", 0)
        s.wait(DAY_S)
        worths = dict(s["sub"].store.claims.worths)
        s.cut("sub")
        s.world.stop_agent("sub", crash=True)
        s.world.start_agent("sub")
        assert worths
        assert s["sub"].store.claims.worths == worths


@pytest.mark.parametrize("is_known", [False, True])
def test_only_a_repeat_with_less_patience_rewrites_the_letter(is_known):
    with village("sub") as s:
        s.publish(film=1)
        s.wait(5)
        if is_known:
            walk(s, "sub", "town")
        said_s = []
        for patience_s in (DAY_S, DAY_S, HOUR_S):
            s.do(s["sub"].get("film", Target("film"), patience_s))
            s.wait(HOUR_S / 2)
            held = s["sub"].off_grid.mailbag.get("sub", "requests")
            said_s.append((wire.inflate(held.letter.body, RequestsBody).requests[0].patience_s, held.age_s))
        expected_s = [(DAY_S, HOUR_S / 2), (DAY_S, HOUR_S), (HOUR_S, HOUR_S / 2)]
        assert said_s == [pytest.approx(one, abs=10) for one in expected_s]


def test_subscribed_files_that_have_come_do_not_wait_for_one_that_was_published_later():
    with village("sub", budget=0) as s:
        s.do(s["sub"].subscriptions.add("news/", "mirror", DAY_S, new_only=False))
        s.world.publish({f"news/{number}": 4000 for number in range(100)})
        s.pin("town", "news")
        s.world.publish({"news/5 later": 4000})
        s.wait(5)
        walk(s, "town", "sub")
        assert all(s["sub"].outputs.deliveries.get(f"mirror/{number}") for number in range(100))
        assert [one.request.name for one in s["sub"].subscriber.active] == ["news/5 later"]


def test_nobody_pays_for_a_stream_whose_reader_has_given_up():
    with village("sub") as s:
        s.publish(film=1)
        s.wait(5)
        walk(s, "town", "sub")
        (signed,) = s.do(s["sub"].resolver.resolve("film", ()))
        with pytest.raises(Unreachable):
            s.do(s["sub"].streaming.read(signed, signed.read(), 0, 0))
        s.wait(5)
        walk(s, "town", "sub")
        s.restore("sub")
        s.wait(HOUR_S)
        assert paid_bytes(s, "town", "sub") == 0
        assert len(s.do(s["sub"].streaming.read(signed, signed.read(), 0, 0))) == SEGMENT
