"""A request completes whenever its origin can be reached, whatever else is going on."""

import asyncio
from dataclasses import replace

import pytest

from agent.requests.request import State
from agent.settings import AgentSettings
from coordinator.content.catalogue import Draft
from emulator.world.disk import StandIn
from protocol.errors import Busy, Diverted, Refused, Unreachable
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
        # The mirror's last refusal comes after 81.5 s, when both are fetching.
        requests = [s.get("sub", "mirror", 60), s.get("sub", "film", 81)]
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


def misbehave(s, device, faults):
    """Each download from the origin meets the next fault, while there is one. Gives the downloads' times."""
    modem, faults, times_s = s.world.modems[device], iter(faults), []
    pull = modem.pull

    async def pull_after_faults(segment, offset_bytes, sink):
        times_s.append(s.world.loop.now())
        if (fault := next(faults, None)) is None:
            await pull(segment, offset_bytes, sink)
        elif fault == "wrong bytes":
            sink(StandIn.whole(b"other", segment.size_bytes - offset_bytes))
        else:
            raise fault

    modem.pull = pull_after_faults
    return times_s


def with_film_at(s, url, segments=1):
    s.add("sub", slots=segments)
    s.publish(source=segments)
    s.world.coordinator.catalogue.publish([Draft("film", segments * SEGMENT, s.digests("source"), url)])
    s.wait(1)


@pytest.mark.parametrize("url", [None, "http://one.test/film"])
def test_bad_answers_that_do_not_last_fail_no_request(url):
    with story() as s:
        with_film_at(s, url, segments=3)
        spell = [*(Refused(str(status)) for status in (401, 403, 404, 410, 416)), "wrong bytes"] * 2
        misbehave(s, "sub", [*spell, None, *spell])
        request = s.get("sub", "film", 0)
        s.wait(120)
        assert (request.state, request.bytes.origin) == (State.DONE, 3 * SEGMENT)


@pytest.mark.parametrize(("fault", "tries"), [(Refused("404"), 6), ("wrong bytes", 3)])
def test_an_origin_that_keeps_refusing_ends_the_request_soon_and_cheaply(fault, tries):
    with story() as s:
        with_film_at(s, "http://one.test/film", segments=20)
        times_s = misbehave(s, "sub", [fault] * (tries + 1))
        request = s.get("sub", "film", 0)
        s.wait(20)
        assert (request.state, len(times_s)) == (State.FAILED, tries)
        again = s.get("sub", "film", 0)
        s.wait(20)
        assert again.state is State.DONE


def test_a_pin_does_not_pay_for_the_whole_of_a_changed_file():
    with story() as s:
        with_film_at(s, "http://one.test/film", segments=50)
        misbehave(s, "sub", ["wrong bytes"] * 1000)
        s.do(s["sub"].pin("film", 0))
        s.wait(HOUR_S)
        assert (len(s["sub"].fetcher.refusals), s["sub"].ledger.wasted) == (50, 5 * SEGMENT)


def test_a_request_outlasts_hours_of_a_sign_in_page():
    with story() as s:
        with_film_at(s, "http://one.test/film")
        misbehave(s, "sub", [Unreachable("sign in")] * 300)
        request = s.get("sub", "film", 0)
        s.wait(4 * HOUR_S)
        (outage,) = s["sub"].fetcher.outages.values()
        assert (request.state, outage.cause) == (State.FETCHING, "sign in")
        s.wait(HOUR_S)
        assert request.state is State.DONE


def test_a_page_that_may_be_the_servers_own_fails_the_request_after_hours():
    with story() as s:
        with_film_at(s, "http://one.test/film", segments=3)
        misbehave(s, "sub", [Diverted("expired, or sign in")] * 1000)
        request = s.get("sub", "film", 0)
        s.wait(5 * HOUR_S)
        assert request.state is State.FETCHING
        s.wait(2 * HOUR_S)
        assert request.state is State.FAILED


def test_a_pause_that_the_origin_asks_for_outlasts_a_new_uplink():
    with story() as s:
        with_film_at(s, "http://one.test/film")
        times_s = misbehave(s, "sub", [Busy("429", 300)])
        request = s.get("sub", "film", 0)
        s.wait(10)
        s["sub"].fetcher.retry_now()
        s.wait(300)
        assert request.state is State.DONE
        assert times_s == pytest.approx([times_s[0], times_s[0] + 300])


def test_an_access_point_keeps_the_origins_pause_and_then_serves():
    with story() as s:
        s.add("cafe", slots=0, kind="access-point")
        s.world.modems["cafe"].unmetered = True
        with_film_at(s, "http://one.test/film")
        s.restart("cafe")
        s.wait(1)
        times_s = misbehave(s, "cafe", [Busy("429", 300), Refused("403"), "wrong bytes"])
        request = s.get("sub", "film", DAY_S)
        s.meet("sub", "cafe", HOUR_S)
        assert (request.state, request.bytes.origin) == (State.DONE, 0)
        assert len(times_s) == 4 and times_s[1] >= times_s[0] + 300
