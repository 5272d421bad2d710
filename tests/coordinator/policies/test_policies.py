from dataclasses import replace
from random import Random

import pytest

import sidehop
from agent.events import Transferred
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.epidemic import Epidemic
from coordinator.policies.lru import Lru
from coordinator.policies.paper import Paper
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import chain, held
from tests.support.story import SEGMENT, SLOW, story


@pytest.mark.parametrize(("first", "then"), [(Adaptive(), Paper()), (Paper(), Adaptive())])
def test_a_request_is_still_relayed_after_the_policy_changes(first, then):
    with story(first) as s:
        chain(s, "friend")
        request = s.get("sub", "film", DAY_S)
        s.world.stop_coordinator()
        s.world._settings = replace(s.world._settings, policy=then)
        s.world.start_coordinator()
        s.wait(120)
        s.meet("friend", "seed")
        s.meet("friend", "sub")
        assert request.bytes.relay == 2 * SEGMENT
        assert bool(s["friend"].store.held) == isinstance(then, Adaptive)


@pytest.mark.parametrize("policy", [Adaptive(), Epidemic(), Lru()])
@pytest.mark.parametrize("seed", range(4))
def test_under_random_events_the_quota_holds_and_every_store_wants_just_what_is_worth_it(policy, seed):
    random, devices = Random(seed), [f"d{number}" for number in range(6)]
    with story(policy, SLOW, patience_s=HOUR_S) as s:
        s.add(*devices, slots=4)
        s.publish(**(sizes := {f"c{number}": random.choice([0.1, 0.5, 1, 2.3]) for number in range(15)}))
        requests = []
        for _ in range(250):
            one, other = random.sample(devices, 2)
            if (luck := random.random()) < 0.3:
                requests.append(s.get(one, random.choice(list(sizes)), random.uniform(0, HOUR_S)))
            elif luck < 0.33:
                s.restart(one)
            else:
                s.meet(one, other, random.uniform(0, 6))
            s.wait(random.uniform(0, 200))
            for device in devices:
                store = s[device].store
                assert sum(map(len, s.disk(device).values())) == store.used_bytes <= store.quota_bytes
                unheld = [store.claims.segment(key) for key in store.claims if key not in store.held]
                assert set(store.wanted) == {
                    one.digest for one in unheld if store.gain(one.digest, one.size_bytes) > 0
                }
                if isinstance(policy, Adaptive) and luck > 0.33:
                    assert set(s.world.coordinator.inventory.of(device)) == set(store.held)
        s.wait(2 * HOUR_S)
        assert not any(s[device].subscriber.is_busy or s[device].relay.orders for device in devices)
        assert any(event.holder for device in devices for event in s.told(device, Transferred))
        assert not s.relay_slots_used()


def test_lru_evicts_what_has_gone_unused_for_longest():
    with story(Lru()) as s:
        s.add("cache", slots=2)
        s.add("sub", slots=0)
        s.publish(a=1, b=1, c=1)
        for name in "ab":
            s.get("cache", name, 0)
        request = s.get("sub", "a")
        s.meet("cache", "sub")
        s.get("cache", "c", 0)
        assert (request.bytes.seed, held(s, "cache")) == (SEGMENT, ["a#0", "c#0"])


def test_epidemic_asks_even_those_that_the_subscriber_never_met():
    with story(Epidemic()) as s:
        chain(s, "friend")
        s.add("unknown", relay_only=True)
        s.get("sub", "film")
        s.meet("unknown", "seed")
        assert len(s["unknown"].store.carried) == 2


def test_the_model_refuses_a_policy_that_it_cannot_predict():
    model = sidehop.Model(sidehop.Helpers(10, slots=1, seed_rate=0.1), patience_days=1)
    with pytest.raises(sidehop.BadInput, match="cannot predict adaptive"):
        model.plan([1.0], policy="adaptive")


@pytest.mark.parametrize("policy", [Adaptive(), Epidemic()])
def test_with_no_relays_allowed_nobody_watches(policy):
    with story(policy, max_relays=0) as s:
        chain(s, "friend")
        s.get("sub", "film")
        assert not s["friend"].relay.orders
