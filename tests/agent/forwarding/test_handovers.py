import asyncio
import sys
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import pytest
from msgspec.structs import replace

from agent.events import PeerDropped
from agent.forwarding import copies
from agent.forwarding.policy import ForwardingPolicy
from agent.requests.request import Target
from emulator.world.forwarded import Forwarded
from emulator.world.links import IDEAL
from protocol import wire
from protocol.errors import BadInput, Refused
from protocol.messages.handover import MAX_OFFERS, Handover, HandoverAnswer, Label
from protocol.units import DAY_S, HOUR_S
from sidehop.demo.gate import Gate
from tests.faults import simulation
from tests.support.real import agent_in, coordinator_in, eventually, made_up, pinned
from tests.support.story import SEGMENT, SLOW, story
from tests.support.village import village, walk


class Spray(ForwardingPolicy):
    def __init__(self, tokens=4):
        self.tokens = tokens

    def start(self, copy):
        copy.state["tokens"] = self.tokens

    def gives(self, copy, peer):
        return copy.state["tokens"] > 1

    def hand_over(self, copy, given, peer):
        given.state["tokens"] = copy.state["tokens"] // 2
        copy.state["tokens"] -= given.state["tokens"]


class FirstContact(ForwardingPolicy):
    def hand_over(self, copy, given, peer):
        copy.state["gone"] = True

    def worth(self, copy):
        return 0 if "gone" in copy.state else 1


@dataclass(frozen=True)
class Frozen(ForwardingPolicy):
    tokens: int = 4


def running(policy):
    return Forwarded(policy, policy.name)


@contextmanager
def asked(policy, links=IDEAL, slots=10, **segments):
    """`sub` has asked for what `seed` has pinned, and `a` to `d` could carry it."""
    with story(running(policy), links) as s:
        s.add("seed", slots=100, relay_only=True)
        s.add("sub", "a", "b", "c", "d", slots=slots, relay_only=True)
        s.publish(**(segments := segments or {"film": 1}))
        for name in segments:
            s.pin("seed", name)
        s.requests = {name: s.get("sub", name) for name in segments}
        s.wait(1)
        yield s


def held(s, device):
    return [one.copy for one in s[device].handovers.copies.held.values()]


def tokens(s):
    return {device: copy.state["tokens"] for device in s.world.agents for copy in held(s, device)}


def test_a_copy_and_its_state_travel_until_the_policy_gives_no_more():
    with asked(Spray()) as s:
        walk(s, "seed", "a", "b", "c")
        assert tokens(s) == {"seed": 2, "a": 1, "b": 1}
        assert [copy.hops for copy in held(s, "b")] == [2]
        assert not s.disk("c")
        walk(s, "b", "sub")
        assert s.requests["film"].bytes.relay == SEGMENT
        assert not s.disk("b")
        assert s.disk("a")
        s.wait(HOUR_S)
        assert (tokens(s), s.disk("a"), len(s.disk("seed"))) == ({}, {}, 1)
        assert s.unaccounted_bytes() == 0


def test_real_agents_hand_a_copy_over_and_deliver_it(tmp_path):
    async def run():
        async with AsyncExitStack() as stack:
            enter = stack.enter_async_context
            service = await enter(coordinator_in(tmp_path / "coordinator", running(Spray())))
            await service.publisher.publish_path(made_up(tmp_path / "film", 50_000), None)
            seed = await enter(agent_in(tmp_path / "seed", service, policy=Spray()))
            await pinned(seed, "film")
            carrier = await enter(agent_in(tmp_path / "a", service, peers=[seed.address], policy=Spray()))
            gate = await enter(Gate(carrier.address))
            sub = await enter(agent_in(tmp_path / "sub", service, peers=[gate.address], policy=Spray()))
            request = await sub.get("film", Target(str(tmp_path / "out")), HOUR_S)
            await eventually(lambda: carrier.handovers.copies.held)
            for agent in (seed, carrier):
                assert [one.copy.state for one in agent.handovers.copies.held.values()] == [{"tokens": 2}]
            gate.open()
            await eventually(lambda: request.state == "done" and not carrier.store.held)
            assert request.bytes.relay == 50_000

    asyncio.run(run())


def test_two_takers_at_once_share_no_token_and_a_broken_transfer_costs_none():
    with asked(Spray(2), SLOW) as s:
        s.meet("seed", "a", 1)
        assert tokens(s) == {"seed": 2}
        s.meet("seed", "b", None)
        s.meet("seed", "c", 10)
        assert tokens(s) == {"seed": 1, "b": 1}
        assert not any(s.disk(one) or s[one].store.wanted for one in "ac")
        assert s.unaccounted_bytes() == 0


def test_a_copy_goes_on_through_contacts_that_are_up_already():
    with asked(ForwardingPolicy(), film=0.01) as s:
        for pair in (("a", "b"), ("b", "sub"), ("seed", "a")):
            s.meet(*pair, None)
        assert s.requests["film"].state == "done"


def test_more_copies_than_one_message_holds_are_offered_and_confirmed():
    with asked(ForwardingPolicy(), slots=100, film=MAX_OFFERS + 1) as s:
        walk(s, "seed", "a")
        assert len(s.disk("a")) == MAX_OFFERS + 1
        walk(s, "a", "sub")
        assert (s.requests["film"].state, s.disk("a")) == ("done", {})


def test_a_copy_that_is_worth_nothing_is_dropped_and_no_restart_begins_it_again():
    with asked(FirstContact()) as s:
        walk(s, "seed", "a", "b")
        for device in ("seed", "a", "b"):
            s.restart(device)
        s.wait(5)
        assert [device for device in s.world.agents if held(s, device)] == ["b"]
        assert (len(s.disk("seed")), len(s.disk("a"))) == (1, 0)
        walk(s, "b", "sub")
        assert s.requests["film"].state == "done"


def test_delivered_bytes_that_the_policy_keeps_serve_a_later_request():
    class Caching(ForwardingPolicy):
        def delivered(self, copy):
            return True

    with asked(Caching()) as s:
        walk(s, "seed", "a", "sub")
        assert not held(s, "a")
        later = s.get("b", "film")
        walk(s, "a", "b")
        assert later.state == "done"


def test_a_copys_state_outlasts_a_crash():
    with asked(Spray(8)) as s:
        walk(s, "seed", "a", "b")
        for device in ("seed", "a"):
            s.world.stop_agent(device, crash=True)
            s.world.start_agent(device)
        s.wait(5)
        assert tokens(s) == {"seed": 4, "a": 2, "b": 2}


def test_a_full_store_keeps_what_is_worth_most():
    class Smallest(ForwardingPolicy):
        def worth(self, copy):
            return np.float64(1 / copy.size_bytes)

    with asked(Smallest(), slots=1, big=1) as s:
        walk(s, "seed", "a")
        s.publish(small=0.6, middling=0.8)
        for name in ("middling", "small"):
            s.pin("seed", name)
            s.get("sub", name)
        walk(s, "seed", "a", "seed")
        assert list(s.disk("a")) == list(s.digests("small"))
        assert (len(held(s, "a")), s["a"].ledger.relay_fill) == (1, 1.6 * SEGMENT)


def test_each_device_has_its_own_state_and_hears_once_what_the_peer_knew_before():
    heard = []

    class Gossip(ForwardingPolicy):
        def __init__(self):
            self.met = []

        def tell(self, peer):
            return {"met": self.met, "count": np.int64(len(self.met))}

        def hear(self, peer, told):
            heard.append((self.node, peer, told["met"], told["count"]))
            self.met.append(peer)

        def delivered(self, copy):
            heard.append((self.node, copy.subscriber))

    with asked(Gossip()) as s:
        walk(s, "seed", "a", "sub")
        assert sorted(heard) == [
            ("a", "seed", [], 0),
            ("a", "sub"),
            ("a", "sub", [], 0),
            ("seed", "a", [], 0),
            ("sub", "a", ["seed"], 1),
        ]


def test_a_rule_of_chance_is_asked_once_in_a_contact():
    questions = []

    class Coin(ForwardingPolicy):
        def gives(self, copy, peer):
            questions.append((self.node, peer))
            return peer == "a"

    with asked(Coin()) as s:
        s.meet("seed", "b", None)
        s.meet("seed", "a", 60)
        assert questions == [("seed", "b"), ("seed", "a")]


def test_a_letter_starts_a_copy_only_where_it_was_paid_for():
    with village("sub", "a", "b", policy=running(Spray(2))) as s:
        s.publish(film=1)
        request = s.get("sub", "film", DAY_S)
        walk(s, "sub", "b", "a", "town")
        s.wait(60)
        walk(s, "town", "a", "b")
        assert tokens(s) == {"town": 1, "a": 1}
        assert not s.disk("b")
        walk(s, "a", "sub")
        assert request.state == "done"


def test_a_device_at_its_upload_cap_is_heard_but_carries_nothing():
    class Counting(Spray):
        def hear(self, peer, told):
            met.add(peer)

    met = set()
    with asked(Counting()) as s:
        s.add("miser", upload_cap_bytes=0, relay_only=True)
        walk(s, "seed", "miser")
        assert (met, tokens(s), s.disk("miser")) == ({"seed", "miser"}, {"seed": 4}, {})


def test_a_peers_word_ends_no_copy_for_another_and_wins_none_that_was_not_offered():
    with asked(Spray(1)) as s:
        s.meet("seed", "a", None)
        (key,) = s["seed"].handovers.copies.held
        assert s["seed"].serving.hand_over("a", Handover(pulled=key, delivered=[key])) == HandoverAnswer()
        assert tokens(s) == {"seed": 1}
        for peer, step in (("a", Handover("Other", wire.encode(None))), ("b", Handover())):
            with pytest.raises(Refused):
                s["seed"].serving.hand_over(peer, step)


def test_offers_are_bounded_and_one_of_no_real_segment_costs_nothing(monkeypatch):
    monkeypatch.setattr(copies, "MAX_COPIES", 2)
    with asked(ForwardingPolicy()) as s:
        s.meet("a", "seed", None)
        real = Label("sub", "1", s.digests("film")[0], SEGMENT, 60, 0, wire.encode({}))
        offers = [replace(real, digest=bytes(32)), *(replace(real, request=f"r{at}") for at in range(5))]
        s["a"].serving.hand_over("seed", Handover(offers=offers))
        s.wait(1)
        assert len(held(s, "a")) == 1
        assert list(s["a"].store.claims.pickups) == list(s.digests("film"))


def test_a_peer_that_grants_rubbish_is_dropped(monkeypatch):
    with asked(ForwardingPolicy()) as s:
        monkeypatch.setattr(s["seed"].handovers.copies, "hand_over", lambda *_: b"\xc1")
        walk(s, "seed", "a")
        assert [one.peer for one in s.told("a", PeerDropped)] == ["seed"]
        assert not (s.disk("a") or s["a"].store.claims.pickups)


@pytest.mark.parametrize("seed", [70, 71])
def test_the_promises_hold_under_a_forwarding_policy(monkeypatch, seed):
    takers = []

    class Noting(ForwardingPolicy):
        def hand_over(self, copy, given, peer):
            takers.append(peer)

    monkeypatch.setattr(simulation, "POLICIES", dict.fromkeys(simulation.POLICIES, running(Noting())))
    simulation.simulate(seed, twice=False)
    assert takers


def test_a_policy_that_cannot_be_told_its_node_is_refused():
    with pytest.raises(BadInput, match=r"Frozen.* do not freeze"), asked(Frozen()):
        pass


@pytest.mark.parametrize(
    ("method", "body", "said"),
    [
        ("tell", lambda self, peer: object(), "cannot be sent"),
        ("tell", lambda self, peer: bytes(300_000), "keep it within"),
        ("hear", lambda self, peer, told: told["x"], "raised TypeError"),
        ("start", lambda self, copy: 6, "gave 6; return nothing"),
        ("start", lambda self, copy: copy.state.update(x="x" * 3000), "keep it within"),
        ("start", lambda self, copy: copy.state.update({1: 1}), "text for keys"),
        ("gives", lambda self, copy, peer: None, "True or False"),
        ("gives", lambda self, copy: True, "raised TypeError"),
        ("hand_over", lambda self, copy, given, peer: given.state.update(x=self), "cannot be sent"),
        ("worth", lambda self, copy: float("nan"), "finite number"),
        ("worth", lambda self, copy: float("inf"), "finite number"),
        ("worth", lambda self, copy: -1, "finite number"),
        ("worth", lambda self, copy: "1", "finite number"),
        ("delivered", lambda self, copy: "keep", "True, False or nothing"),
        ("delivered", lambda self, copy: sys.exit(), "raised SystemExit"),
    ],
)
def test_a_faulty_policy_ends_the_emulation_with_its_file_and_line(method, body, said):
    faulty = type("Faulty", (ForwardingPolicy,), {method: body})
    place = f"test_handovers.py, line {body.__code__.co_firstlineno}: Faulty.{method} "
    with pytest.raises(BadInput, match=f"{place}.*{said}"), asked(faulty()) as s:
        walk(s, "seed", "a", "sub")
