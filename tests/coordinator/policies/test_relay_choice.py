"""What the plan can draw on: named friends, their friends, stations and access points."""

import math
from contextlib import AsyncExitStack
from random import Random

import pytest

from coordinator.admin import revoke
from coordinator.policies.paper import Paper
from coordinator.policies.static import Static
from emulator.run import emulate
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Role, Scenario
from emulator.scenario.workload import RequestPattern
from emulator.traces.trace import Meeting, Trace
from emulator.world.links import IDEAL
from protocol.units import DAY_S, HOUR_S
from tests.support.real import agent_in, coordinator_in, fetched, made_up
from tests.support.story import SEGMENT, SLOW, Dictated, introduce, story


def relays_asked(s):
    return sorted(device for device, agent in s.world.agents.items() if agent.relay.orders)


@pytest.mark.parametrize(
    ("friends", "asked"), [((), "colleague"), (("stranger", "unknown", "sub"), "stranger")]
)
def test_a_friend_that_the_subscriber_names_is_asked_before_its_top_contact(friends, asked):
    with story() as s:
        s.add("colleague", "stranger")
        s.add("sub", slots=0, friends=friends)
        s.publish(film=1)
        s.meet("sub", "colleague")
        s.get("sub", "film")
        assert relays_asked(s) == [asked]


@pytest.mark.parametrize(("hops", "relayed"), [(1, False), (2, False), (3, True)])
def test_a_file_comes_down_a_chain_of_friends_of_friends(hops, relayed):
    with story(Dictated(relays=3), relay_hops=hops, max_relays=1) as s:
        introduce(s)
        s.add("second", "third", "bystander")
        s.meet("friend", "second")
        s.meet("second", "third")
        request = s.get("sub", "film")
        assert relays_asked(s) == ["friend", "second", "third"][:hops]
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.restart("second")
        s.wait(100)
        for pair in (("third", "seed"), ("third", "friend"), ("third", "second")):
            s.meet(*pair)
        assert not s["friend"].store.held, "a copy goes only to the relay that it was fetched for"
        s.meet("second", "friend")
        s.meet("friend", "sub")
        assert request.bytes.relay == relayed * 3 * SEGMENT
        s.wait(2 * HOUR_S)
        assert relays_asked(s) == [] and not s.relay_slots_used()


def test_the_papers_own_plan_tries_a_whole_chain_and_mends_it_when_a_link_is_revoked():
    with story(Paper(), relay_hops=2, relay_reserve=0.1) as s:
        s.add("seed", slots=1)
        s.add("near", "other", "far", relay_only=True)
        s.add("sub", "idle", slots=0)
        s.publish(film=1)
        s.pin("seed", "film")
        for pair in (("sub", "near"), ("near", "idle"), ("near", "far"), ("other", "far")):
            s.meet(*pair)
        s.world.coordinator.planner.plan.relays["film", 0] = [1]
        request = s.get("sub", "film")
        assert relays_asked(s) == ["far", "near"]
        s.meet("sub", "other")
        revoke(s.world.coordinator, "near")
        s.wait(1)
        for pair in (("far", "seed"), ("far", "other"), ("other", "sub")):
            s.meet(*pair)
        assert request.bytes.relay == SEGMENT


@pytest.mark.parametrize(("factor", "least", "most"), [(None, 160, 160), (2, 24, 36)])
def test_a_surge_shares_out_its_relays_until_it_has_passed(factor, least, most):
    with story(Dictated(relays=4), surge_factor=factor) as s:
        crowd = [f"fan{number}" for number in range(40)]
        s.add(*"abcd", slots=41)
        s.add(*crowd, "other", slots=0, friends=tuple("abcd"))
        s.publish(hit=1, rare=1)
        for fan in crowd:
            s.get(fan, "hit", 5 * DAY_S)
        assert least <= (in_surge := sum(s.relay_slots_used().values())) <= most
        s.get("other", "rare")
        assert sum(s.relay_slots_used().values()) == in_surge + 4
        s.wait(2 * DAY_S)
        s.world.coordinator.replan()
        assert sum(s.relay_slots_used().values()) == 160


def test_no_relay_is_counted_on_where_every_helper_is_a_seed():
    with story(Paper(), relay_reserve=0.1) as s:
        s.add("a", "b", "c")
        s.publish(film=2)
        plan = s.world.coordinator.planner.plan
        assert plan.failure == pytest.approx(math.exp(-3 * plan.rates.seed))


def commute(station_kind, policy):
    """Thirty people who never meet each other all pass one station, twice a day."""
    random, people = Random(1), [f"p{number}" for number in range(30)]
    times = [
        (person, (day + random.random()) * DAY_S) for person in people for day in range(20) for _ in "ab"
    ]
    scenario = Scenario(
        trace=Trace.of([Meeting(at_s, at_s, person, "station") for person, at_s in times], "commute"),
        warmup_s=10 * DAY_S,
        contents=60,
        slots=10,
        request_pattern=RequestPattern(requests_per_day=0.2),
        known_demand=True,
        links=IDEAL,
        devices={"station": Role(station_kind)},
    )
    return emulate(scenario, prepare(scenario, 1), policy, 1)


def test_a_station_does_most_as_a_relay_and_only_if_the_plan_knows_it_for_one():
    seeding, unknown, relaying = (
        commute("station", Static()),
        commute("person", Static()),
        commute("station", Paper()),
    )
    assert relaying.failure_rate + 0.15 < seeding.failure_rate < unknown.failure_rate
    assert relaying.bytes.relay > relaying.bytes.seed


def test_an_access_point_serves_everything_and_frees_the_plan():
    run = commute("access-point", Paper())
    assert run.failure_rate == 0 and run.bytes.origin == 0 and run.bytes.passed_on > 0


def test_a_relay_fills_from_an_access_point_and_each_byte_is_counted():
    with story(links=SLOW) as s:
        s.add("friend")
        s.add("sub", slots=0)
        s.add("cafe", slots=0, kind="access-point")
        s.publish(film=2)
        s.meet("sub", "friend")
        request = s.get("sub", "film")
        s.meet("friend", "cafe", 3)
        s.meet("friend", "cafe", 60)
        s.meet("friend", "sub", 60)
        assert request.bytes.relay == s["cafe"].ledger.passed_on == 2 * SEGMENT
        assert s.unaccounted_bytes() == 0 and s["cafe"].store.used_bytes == 0


def test_an_access_point_passes_on_no_bad_bytes_and_outlasts_its_origin():
    with story() as s:
        s.add("sub", slots=0)
        s.add("cafe", slots=0, kind="access-point")
        s.publish(film=1, other=1)
        published, (film,), (other,) = s.world.network.published, s.digests("film"), s.digests("other")
        good, published[film] = published[film], published[other]
        request = s.get("sub", "film")
        s.meet("sub", "cafe", None)
        s.wait(60)
        assert request.bytes.total == s["sub"].ledger.wasted == 0 < s["cafe"].ledger.wasted
        published[film] = good
        s.wait(200)
        assert request.bytes.seed == SEGMENT


async def test_real_agents_carry_a_file_from_an_access_point_through_two_named_friends(tmp_path):
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        service = await enter(
            coordinator_in(tmp_path / "hub", Dictated(relays=2), relay_hops=2, max_relays=1)
        )
        await service.publisher.publish_path(made_up(tmp_path / "film", 3_000_000), None, hint=7)
        chain = [await enter(agent_in(tmp_path / "cafe", service, 0, kind="access-point"))]
        for name in ("far", "near", "sub"):
            friends = (chain[-1].membership.device,) if name != "far" else ()
            chain.append(
                await enter(agent_in(tmp_path / name, service, peers=[chain[-1].address], friends=friends))
            )
        request = await fetched(chain[-1], "film", tmp_path / "copy", 3600)
        assert request.bytes.relay == chain[0].ledger.passed_on == 3_000_000
        assert service.coordinator.planner.plan.demand["film"] == pytest.approx(7, abs=1.1)
