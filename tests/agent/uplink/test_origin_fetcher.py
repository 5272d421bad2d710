"""A request completes whenever its origin can be reached, whatever else is going on."""

import asyncio
from dataclasses import replace

from agent.requests.request import State
from agent.settings import AgentSettings
from coordinator.content.catalogue import Draft
from emulator.world.disk import StandIn
from protocol.errors import Refused, Unreachable
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT, SLOW, Dictated, introduce, story


def publish_at(s, name, url, like):
    """Publish the bytes of `like` again, behind a URL."""
    s.world.coordinator.catalogue.publish([Draft(name, SEGMENT, s.digests(like), url)])
    s.wait(1)


def break_urls(s, device, fault):
    modem = s[device].ports.origin
    pull = modem.pull

    async def pull_unless_broken(segment, offset_bytes, sink):
        if segment.url and "broken" in segment.url:
            await fault()
        await pull(segment, offset_bytes, sink)

    modem.pull = pull_unless_broken


def test_a_peer_that_keeps_sending_a_few_bad_bytes_cannot_block_the_origin():
    async def poison(peer, segment, offset_bytes, sink):
        sink(StandIn.whole(b"bad", 1))
        await asyncio.sleep(DAY_S)

    with story(links=SLOW) as s:
        introduce(s, segments=1)
        s["sub"].ports.peers.pull = poison
        request = s.get("sub", "film", 10)
        s.meet("sub", "seed", None)
        s.wait(20)
        assert (request.state, request.bytes.origin) == (State.DONE, SEGMENT)
        assert s["sub"].ledger.wasted == SEGMENT


def test_origins_that_hang_hold_up_no_other():
    async def hang():
        await asyncio.sleep(30)
        raise Unreachable("no answer in time")

    with story() as s:
        s.add("sub", slots=0)
        s.publish(a=1, b=1, c=1, d=1, film=1)
        break_urls(s, "sub", hang)
        for name in "abc":
            publish_at(s, f"hung {name}", f"http://one.test/broken/{name}", name)
            s.get("sub", f"hung {name}", 0)
        s.wait(HOUR_S)
        publish_at(s, "neighbour", "http://one.test/sound", "d")
        assert s.get("sub", "film", 0).state is State.DONE
        neighbour = s.get("sub", "neighbour", 0)
        s.wait(30)
        assert neighbour.state is State.DONE


def test_one_origins_refusal_spares_the_same_bytes_at_another():
    async def gone():
        await asyncio.sleep(1)
        raise Refused("404")

    with story(links=SLOW) as s:
        s.add("sub", slots=0)
        s.publish(film=1)
        publish_at(s, "mirror", "http://one.test/broken", "film")
        break_urls(s, "sub", gone)
        requests = [s.get("sub", name, 60) for name in ("mirror", "film")]
        s.wait(120)
        assert [request.state for request in requests] == [State.FAILED, State.DONE]


def test_an_overdue_segment_on_a_slow_peer_goes_before_pins():
    with story(links=replace(SLOW, wifi_bytes_per_s=1000)) as s:
        introduce(s, segments=1)
        s.publish(large=10)
        s.meet("friend", "seed", None)
        request = s.get("friend", "film", 10)
        s.do(s["friend"].pin("large", 0))
        s.wait(20)
        assert request.state is State.DONE
        assert s["friend"].store.unfilled_seeds


def test_a_pin_keeps_its_wait_over_a_restart():
    with story() as s:
        introduce(s)
        s.do(s["friend"].pin("film", DAY_S))
        s.restart("friend")
        s.wait(DAY_S - 1)
        assert s.disk("friend") == {}
        s.wait(1)
        assert len(s.disk("friend")) == 3


def test_two_origins_cannot_spend_the_same_budget():
    with story(Dictated(seeds=1), SLOW) as s:
        s.publish(a=1, b=1)
        for name in "ab":
            publish_at(s, name, f"http://{name}.test/", name)
        s.add("helper")
        s.restart("helper", AgentSettings(10 * SEGMENT, fill_budget_bytes=3_000_000))
        s.wait(HOUR_S)
        assert s.world.network.origin_bytes == SEGMENT


def test_a_coordinator_that_hangs_up_at_once_draws_no_storm():
    with story() as s:
        s.add("a", "b")
        s.world.coordinator.database.execute("PRAGMA query_only = ON")
        connections = []
        connect = s.world.modems["a"].connect
        s.world.modems["a"].connect = lambda: connections.append(s.world.loop.now()) or connect()
        s.meet("a", "b")
        s.wait(HOUR_S)
        assert 60 <= len(connections) < 130


def test_a_download_that_breaks_costs_both_budgets_only_what_came():
    with story(Dictated(seeds=1), SLOW) as s:
        s.add("helper", fill_budget_bytes=3_000_000, cellular_budget_bytes=3_000_000)
        modem = s.world.modems["helper"]

        async def break_once(segment, offset_bytes, sink):
            del modem.pull
            sink(s.world.network.published[segment.digest][:500_000])
            raise Unreachable("the connection broke")

        modem.pull = break_once
        s.publish(film=1)
        s.wait(HOUR_S)
        assert "pull" not in vars(modem) and len(s.disk("helper")) == 1
        assert s["helper"].limits.cellular.spent_bytes == SEGMENT
