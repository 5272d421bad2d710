"""What the coordinator believes of a member."""

import pytest

from coordinator.estimates.contact_rates import ContactRates
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.epidemic import Epidemic
from coordinator.policies.push_and_track import PushAndTrack
from coordinator.policies.static import Static
from coordinator.record.status import device_statuses
from coordinator.scheduling import finish
from coordinator.schema import open_state
from emulator.world.loop import VirtualLoop
from protocol.accounting import Source
from protocol.messages.from_agent import Capacity, InventoryChange, Report
from protocol.messages.from_coordinator import FetchEarly
from protocol.messages.report_entries import Arrival, Contact
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import befriend, chain
from tests.support.story import SEGMENT, Dictated, room, story


def report(s, device, contacts=(), liars=(), entries=()):
    serial = s.world.coordinator.fleet.devices[device].last_report + 1
    s[device].control.send(Report(serial, 0, list(contacts), [], list(liars), list(entries)))
    s.wait(1)


def problems(s):
    return {one.id: one.problems for one in finish(device_statuses(s.world.coordinator)) if one.problems}


def relays(s, device):
    return {relay for request in s.world.coordinator.requests.of([device]) for relay in request.relays()}


@pytest.mark.parametrize("policy", [Adaptive(), Dictated(relays=2), Epidemic(), PushAndTrack()])
def test_a_member_that_nobody_has_met_is_not_told_what_they_want(policy):
    with story(policy) as s:
        s.add("liar", relay_only=True, friends=("sub", "seed", "friend"))
        chain(s, "friend")
        report(s, "liar", [Contact(one, -30 * DAY_S, 30 * DAY_S) for one in ("sub", "seed", "friend")])
        assert s.world.coordinator.contacts.quarters() < 16
        s.get("sub", "film", DAY_S)
        s.wait(2)
        assert "friend" in relays(s, "sub") and "liar" not in relays(s, "sub")


@pytest.mark.parametrize("policy", [Adaptive(), Dictated()])
def test_a_device_that_nobody_hears_has_relays_by_its_own_word(policy):
    with story(policy) as s:
        s.add("scanner", slots=0)
        chain(s, "friend")
        s.world.air.radios["friend"].listener.sighted = sighted_but("scanner", s["friend"].encounters.sighted)
        befriend(s, ("scanner", "friend"))
        assert "scanner" not in s.world.coordinator.contacts.most_met("friend")
        request = s.get("scanner", "film", DAY_S)
        s.wait(2)
        s.meet("seed", "friend")
        s.meet("friend", "scanner")
        assert request.bytes.relay == request.size_bytes


@pytest.mark.parametrize("policy", [Adaptive(), Dictated(), Epidemic()])
def test_a_device_that_nobody_hears_has_relays_for_the_whole_of_a_large_file(policy):
    with story(policy) as s:
        s.add("scanner", slots=0)
        s.add("source", "carrier", slots=60, relay_only=True)
        chain(s, "friend")
        s.publish(large=20)
        s.pin("source", "large")
        s.world.air.radios["carrier"].listener.sighted = sighted_but(
            "scanner", s["carrier"].encounters.sighted
        )
        befriend(s, ("source", "carrier"), ("scanner", "carrier"))
        assert s.world.coordinator.trust.overclaims("scanner")
        request = s.get("scanner", "large", DAY_S)
        s.wait(60)
        s.meet("source", "carrier", 600)
        s.meet("carrier", "scanner", 600)
        assert request.bytes.relay + request.bytes.seed == request.size_bytes


def test_what_peers_confirm_bears_out_a_device_that_nobody_hears():
    peers = [f"peer{number}" for number in range(8)]
    with story(Adaptive()) as s:
        s.add("scanner", *peers)
        chain(s, "friend")
        report(s, "scanner", [Contact(peer, -60, 60) for peer in peers])
        trust, scanner = s.world.coordinator.trust, s.world.coordinator.fleet.devices["scanner"]
        gift = Arrival(0, 1, s.digests("film")[0], SEGMENT, "scanner", Source.SEED, "request", False)
        report(s, "scanner", entries=[gift])
        assert not trust.may_carry(scanner) and trust.takes_on_trust("scanner", "peer0")
        report(s, "peer0", [Contact("scanner", -5, 5)])  # It was dialled.
        assert trust.may_carry(scanner) and not trust.takes_on_trust("scanner", "peer0")
        assert trust.takes_on_trust("scanner", "peer1") and not trust.counts_on("scanner")
    with story(Adaptive()) as s:
        s.add("scanner", *peers)
        chain(s, "friend")
        report(s, "scanner", [Contact(peer, -60, 60) for peer in peers])
        report(s, "peer0", entries=[gift])
        trust = s.world.coordinator.trust
        assert trust.counts_on("scanner") and not trust.takes_on_trust("scanner", "peer1")
        assert list(s.world.coordinator.contacts.together("scanner")) == ["peer0"]


def sighted_but(unheard, sighted):
    return lambda peer: peer == unheard or sighted(peer)


def test_two_sides_agree_whatever_their_clocks_and_delays_and_one_meeting_excuses_no_exaggeration():
    database, clock = open_state(None), VirtualLoop(10 * DAY_S)
    rates = ContactRates(database, clock, DAY_S)
    rates.record("a", [("b", 9 * DAY_S, 9 * DAY_S + 60), ("liar", 9 * DAY_S, 9 * DAY_S + 60)])
    rates.record("liar", [("a", 0, 10 * DAY_S)])
    assert rates.together("b") == {} and set(rates.most_met("a")) == {"b", "liar"}
    clock.advance(10 * DAY_S + 9 * HOUR_S)
    rates.record("b", [("a", 8.5 * DAY_S, 8.5 * DAY_S + 60)], is_dated=False)
    assert rates.together("a") == ContactRates(database, clock, DAY_S).together("a") == {"b": 2, "liar": 1}


@pytest.mark.parametrize("records_s", [None, DAY_S])
def test_a_holder_that_does_not_deliver_is_doubted_until_it_does(records_s):
    people = ["ann", "bob", "cat"]
    with story(Adaptive(), records_s=records_s) as s:
        s.add("holder", relay_only=True)
        s.add(*people, slots=0)
        s.publish(film=1)
        s["holder"].control.send(InventoryChange(False, list(s.digests("film")), []))
        trust = s.world.coordinator.trust
        for person in people:
            s.get(person, "film", DAY_S, refuses_early=True)
        for person in people:
            assert not trust.is_doubted("holder")
            for _ in range(2):
                s.meet(person, "holder", 60)
                s[person].reports.flush()
            s.wait(1)
            assert trust.useless_to(person) == {"holder"}
        gift = Arrival(0, 1, s.digests("film")[0], SEGMENT, "holder", Source.SEED, "request", False)
        report(s, "holder", entries=[gift] * 10)
        assert "does not count on it" in problems(s)["holder"][0]
        assert not any(one.delivered_bytes for one in finish(device_statuses(s.world.coordinator)))
        s.pin("holder", "film")
        s.meet("ann", "holder", 60)
        assert not problems(s) and not trust.useless_to("ann")


@pytest.mark.parametrize("pins", [False, True])
def test_a_huge_store_counts_as_a_usual_one_until_others_have_met_it(pins):
    with story(Static()) as s:
        s.add("a", "b", "large", slots=2)
        befriend(s, ("a", "b"))
        s.publish(**dict.fromkeys(names := [f"c{number}" for number in range(20)], 1))
        seeds, plan = s.world.coordinator.seeds, s.world.coordinator.planner.plan
        failure = plan.failure
        s["large"].control.send(Capacity(2**40, False, [(name, 1) for name in names] * pins))
        s.wait(1)
        assert seeds.count("large") == 2 and plan.failure == pytest.approx(failure, abs=0.001)
        befriend(s, ("a", "b"), ("a", "large"), days=2)
        assert seeds.count("large") == (0 if pins else 20) and plan.failure < failure - 0.2


def test_an_outsized_store_that_gives_nothing_counts_as_a_usual_one_until_it_does():
    people = ["ann", "bob", "cat"]
    with story(Static()) as s:
        s.add(*people, slots=1)
        s.add("large", slots=20)
        s.publish(**{f"c{number}": 1 for number in range(20)})
        for person in people:
            s.get(person, "c19", DAY_S)
            s.meet(person, "large", 60)
        s.wait(2 * DAY_S)
        assert s.world.coordinator.seeds.count("large") == 1
        s.pin("large", "c0")
        s.get("ann", "c0", DAY_S)
        s.meet("ann", "large", 60)
        s.wait(2 * DAY_S)
        assert s.world.coordinator.seeds.count("large") == 19


def test_a_free_uplink_that_never_downloads_is_asked_twice_and_no_more():
    people, asked = ["ann", "bob", "cat"], []
    with story(Adaptive()) as s:
        room(s, *people, "liar")
        s["liar"]._backlog.ask_early = lambda message: None
        s["liar"].control.received.connect(lambda one: isinstance(one, FetchEarly) and asked.append(one.name))
        s["liar"].control.send(Capacity(2**40, False, [], fills=True, unmetered=True, allows_early=True))
        for name in ("one", "two", "three"):
            s.publish(**{name: 1})
            requests = [s.get(person, name, DAY_S) for person in people]
            s.wait(4 * HOUR_S if name != "three" else 60)
            assert sum(request.bytes.origin for request in requests) == SEGMENT
            assert not any(request.is_open for request in requests)
        assert asked == ["one", "two"]


def test_an_accuser_is_not_believed_if_it_blames_everyone_or_has_met_nobody():
    people = ["ann", "bob", "cat", "dan"]
    with story() as s:
        s.add(*people, "hermit", "slanderer")
        befriend(s, ("ann", "bob"), ("ann", "slanderer"))
        report(s, "hermit", liars=["cat", "hermit"])
        report(s, "slanderer", liars=people)
        report(s, "ann", liars=["bob"])
        assert problems(s) == {
            "bob": ["it sent bad data, say 1 of its peers"],
            "slanderer": ["it blames 4 peers for bad data, and is not believed"],
        }
