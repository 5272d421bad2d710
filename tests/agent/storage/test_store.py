"""The two partitions, the quota, and seed fill."""

from random import Random

import pytest

from agent.requests.request import State
from agent.settings import AgentSettings
from agent.status import agent_status, pin_status
from coordinator.policies.paper import Paper
from emulator.world.disk import StandIn
from emulator.world.links import Links
from protocol.errors import BadInput, DiskFault
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT, Dictated, introduce, story


def slots(s, device):
    status = agent_status(s[device], device, "", None)
    return status.seed.slots, status.relay.slots


def test_a_new_plan_repartitions_the_store():
    policy = Dictated(seeds=0)
    with story(policy) as s:
        s.add("helper", slots=5)
        s.publish(film=3)
        assert slots(s, "helper") == (0, 5)
        policy.seeds = 1
        s.publish(song=1)
        assert slots(s, "helper") == (4, 1)


def test_seeds_fill_from_peers_and_never_over_a_metered_link():
    with story(Dictated(seeds=1)) as s:
        s.add("seed", "helper")
        s.publish(film=2)
        s.pin("seed", "film")
        s.wait(DAY_S)
        assert s.disk("helper") == {}
        s.meet("seed", "helper")
        ledger = s["helper"].ledger
        assert (ledger.seed_fill_peers, ledger.seed_fill_origin) == (2 * SEGMENT, 0)


def test_seeds_fill_at_once_over_an_unmetered_link():
    with story(Dictated(seeds=1)) as s:
        s.world.network.metered = False
        s.add("helper")
        s.publish(film=2)
        assert s["helper"].ledger.seed_fill_origin == 2 * SEGMENT


def test_the_fill_budget_holds_each_day_and_over_a_restart():
    with story(Dictated(seeds=1)) as s:
        s.add("helper", fill_budget_bytes=5_000_000)
        s.publish(film=5)
        s.restart("helper")
        s.wait(HOUR_S)
        assert len(s.disk("helper")) == 2
        s.wait(DAY_S)
        assert len(s.disk("helper")) == 4


def test_a_subscribers_own_download_fills_its_seed_slots():
    with story(Dictated(seeds=1)) as s:
        s.add("helper")
        s.publish(film=2)
        s.get("helper", "film", 0)
        assert (len(s.disk("helper")), s.world.network.origin_bytes) == (2, 2 * SEGMENT)


def test_a_former_seed_serves_until_its_room_is_needed():
    with story() as s:
        s.add("seed", slots=2)
        s.add("sub", slots=0)
        s.publish(old=2, new=1)
        s.pin("seed", "old")
        s["seed"].seed.unpin("old")
        s.meet("sub", "seed", None)
        assert s.get("sub", "old").bytes.seed == 2 * SEGMENT
        s.pin("seed", "new")
        assert len(s.disk("seed")) == 2
        assert s.digests("new")[0] in s.disk("seed")


def test_a_pin_outranks_the_plan_and_outlasts_a_restart():
    with story(Dictated(seeds=1)) as s:
        s.world.network.metered = False
        s.add("helper", slots=2)
        s.publish(a=2, b=2, c=2)
        for name in "ab":
            s.pin("helper", name)
            s.restart("helper")
            assert set(s.disk("helper")) == set(s.digests(name))
            s["helper"].seed.unpin(name)


def test_a_pin_prefers_a_peer_in_range():
    with story() as s:
        introduce(s)
        s.meet("friend", "seed", None)
        s.do(s["friend"].pin("film"))
        s.wait(60)
        assert (s["friend"].ledger.seed_fill_peers, s["friend"].ledger.seed_fill_origin) == (3 * SEGMENT, 0)


def test_pins_beyond_the_quota_are_refused_and_none_is_lost():
    with story() as s:
        introduce(s)
        s.publish(large=8)
        with pytest.raises(BadInput, match="raise --storage"):
            s.pin("seed", "large")
        s.world.stop_agent("seed")
        with pytest.raises(BadInput, match=r"the pins here take 6\.0 MB"):
            s.world.start_agent("seed", AgentSettings(SEGMENT))
        s.world.start_agent("seed")
        assert len(s.disk("seed")) == 3


def test_a_smaller_quota_is_met_at_start():
    with story(Dictated(seeds=1)) as s:
        s.world.network.metered = False
        s.add("helper")
        s.publish(film=6)
        s.world.stop_coordinator()
        s.restart("helper", AgentSettings(2 * SEGMENT))
        assert len(s.disk("helper")) == 2


def test_a_rotten_segment_is_never_served_and_is_fetched_again():
    with story() as s:
        introduce(s)
        s.disk("seed")[s.digests("film")[0]] = StandIn.whole(b"rot", SEGMENT)
        request = s.get("sub", "film")
        s.meet("sub", "seed", 5)
        assert (request.bytes.seed, s["sub"].ledger.wasted) == (3 * SEGMENT, 0)


def test_a_full_disk_rests_the_store_instead_of_downloading_in_a_loop():
    async def full(payloads):
        raise DiskFault("the disk is full")

    with story() as s:
        introduce(s)
        storage = s["friend"].ports.storage
        storage.write = full
        s.pin("friend", "film")
        s.wait(DAY_S)
        assert pin_status(s["friend"], "film").error == "the disk is full"
        assert s["friend"].ledger.wasted < 20 * SEGMENT
        del storage.write
        s.wait(DAY_S)
        assert len(s.disk("friend")) == 3


@pytest.mark.parametrize("seed", range(6))
def test_in_a_jostling_crowd_the_quota_holds_every_byte_is_counted_and_every_request_completes(seed):
    random, devices, names = Random(seed), list("abcdef"), [f"c{number}" for number in range(12)]
    with story(Paper(), Links(1, 0.5, 1e6, 5e5, 0.05)) as s:
        s.add(*devices, slots=5, fill_budget_bytes=3 * SEGMENT)
        for device in devices:
            watch_quota(s[device].ports.storage, 5 * SEGMENT)
        s.publish(**{name: random.choice([0.3, 1, 2.5]) for name in names})
        requests = []
        for _ in range(600):
            a, b = random.sample(devices, 2)
            if random.random() < 0.15:
                requests.append(s.get(a, random.choice(names), random.choice([2, 60, 600])))
            elif b in s.world.air.radios[a].contacts:
                s.part(a, b)
            elif random.random() < 0.3:
                s.meet(a, b, None)
            s.wait(random.expovariate(0.5))
        s.wait(HOUR_S)
        assert {request.state for request in requests} == {State.DONE}
        assert all(request.bytes.total == request.size_bytes for request in requests)
        assert s.world.air.carried_bytes > 0
        assert s.unaccounted_bytes() == 0
        assert s.relay_slots_used() == {}


def watch_quota(storage, quota_bytes):
    write = storage.write

    async def checked(payloads):
        await write(payloads)
        assert sum(storage.scan().values()) <= quota_bytes

    storage.write = checked
