"""A request's life, from the subscriber's side."""

import pytest

from agent.events import PeerDropped, Transferred
from agent.outputs.leftovers import KEPT_S
from agent.requests.journal import ENDED_KEPT
from agent.requests.request import State, Target
from emulator.world.disk import StandIn
from protocol.accounting import SourceBytes
from protocol.errors import BadInput, DiskFault
from protocol.manifest import SignedManifest
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT, SLOW, introduce, story


def test_the_origin_is_left_alone_until_patience_ends():
    with story() as s:
        introduce(s)
        request = s.get("sub", "film", HOUR_S)
        s.wait(HOUR_S - 1)
        assert (request.state, request.bytes.total) == (State.WAITING, 0)
        s.wait(1)
        assert (request.state, request.bytes) == (State.DONE, SourceBytes(origin=3 * SEGMENT))


def test_what_is_stored_here_needs_no_transfer():
    with story() as s:
        introduce(s, segments=2.5)
        assert s.get("seed", "film").bytes == SourceBytes(local=5_000_000)


def test_an_empty_file_is_done_at_once():
    with story() as s:
        s.add("sub")
        s.publish(empty=0)
        assert s.get("sub", "empty").state is State.DONE


def test_a_peer_already_in_range_is_asked_at_once():
    with story() as s:
        introduce(s)
        s.meet("sub", "seed", None)
        assert s.get("sub", "film").bytes == SourceBytes(seed=3 * SEGMENT)


def test_a_broken_segment_resumes_from_another_holder_and_then_from_the_origin():
    with story(links=SLOW) as s:
        introduce(s, segments=1)
        s.pin("friend", "film")
        request = s.get("sub", "film")
        s.meet("sub", "seed", 0.5)
        s.meet("sub", "friend", 1)
        s.wait(HOUR_S + 10)
        assert request.bytes == SourceBytes(seed=1_500_000, origin=500_000)
        assert (s["sub"].ledger.wasted, s.unaccounted_bytes()) == (0, 0)


def test_a_holder_in_range_takes_over_when_another_leaves():
    with story(links=SLOW) as s:
        introduce(s, segments=1)
        s.pin("friend", "film")
        request = s.get("sub", "film")
        s.meet("sub", "seed", None)
        s.meet("sub", "friend", None)
        s.wait(1)
        s.part("sub", "seed")
        s.wait(1.01)
        assert request.bytes == SourceBytes(seed=SEGMENT)


def test_a_peer_that_stalls_cannot_hold_a_request_past_its_patience():
    with story(links=SLOW.__class__(0, 0, 1000, 5e5, 0)) as s:
        introduce(s, segments=1)
        request = s.get("sub", "film", 100)
        s.meet("sub", "seed", None)
        s.wait(105)
        assert request.state is State.DONE
        assert request.bytes.seed == pytest.approx(100_000, abs=5)


def lie(s, device, payload):
    async def read(peer, digests):
        return [payload]

    s[device].serving.read = read


@pytest.mark.parametrize("size_bytes", [SEGMENT, SEGMENT + 1])
def test_a_liar_is_dropped_and_reported_and_nothing_of_its_is_kept(size_bytes):
    with story() as s:
        introduce(s)
        lie(s, "seed", StandIn.whole(b"other", size_bytes))
        request = s.get("sub", "film")
        s.meet("sub", "seed")
        s.meet("sub", "seed")
        s.wait(HOUR_S)
        assert request.bytes == SourceBytes(origin=3 * SEGMENT)
        assert [event.peer for event in s.told("sub", PeerDropped)] == ["seed"]
        assert s.world.coordinator.database.execute("SELECT * FROM accusations").fetchall() == [
            ("seed", "sub")
        ]
        assert (s["sub"].ledger.wasted, s.unaccounted_bytes()) == (size_bytes, 0)


def test_an_honest_holder_is_not_blamed_for_a_liars_half():
    with story(links=SLOW) as s:
        introduce(s, segments=1)
        s.pin("friend", "film")
        lie(s, "seed", StandIn.whole(b"other", SEGMENT))
        request = s.get("sub", "film")
        s.meet("sub", "seed", 1)
        s.meet("sub", "friend", 10)
        assert request.bytes == SourceBytes(seed=SEGMENT)
        assert s.told("sub", PeerDropped) == []


def test_the_earliest_deadline_is_served_first_then_relay_work():
    with story(links=SLOW) as s:
        introduce(s, segments=1)
        s.publish(later=1, sooner=1)
        s.pin("seed", "later")
        s.pin("seed", "sooner")
        s.get("sub", "film", 60)
        s.get("friend", "later", DAY_S)
        s.get("friend", "sooner", HOUR_S)
        s.meet("friend", "seed", 10)
        order = [event.digest for event in s.told("friend", Transferred)]
        assert order == [s.digests(name)[0] for name in ("sooner", "later", "film")]


def test_a_request_keeps_its_segments_and_its_deadline_over_a_restart():
    with story(links=SLOW) as s:
        introduce(s)
        request_id = s.get("sub", "film", HOUR_S).id
        s.meet("sub", "seed", 2.5)
        s.restart("sub")
        request = s["sub"].subscriber.requests[request_id]
        s.wait(HOUR_S - 10)
        assert (request.state, request.bytes) == (State.WAITING, SourceBytes(seed=SEGMENT))
        s.wait(30)
        assert (request.state, request.bytes) == (State.DONE, SourceBytes(seed=SEGMENT, origin=2 * SEGMENT))


def test_a_segment_that_a_crash_spoilt_is_fetched_again():
    with story(links=SLOW) as s:
        introduce(s, segments=2)
        request_id = s.get("sub", "film", 60).id
        s.meet("sub", "seed", 2.5)
        s["sub"].ports.disk.root[f".sidehop-{request_id}.part"]["0"].pieces[0] = StandIn.whole(
            b"zeros", SEGMENT
        )
        s.restart("sub")
        s.wait(100)
        assert s["sub"].subscriber.requests[request_id].bytes == SourceBytes(origin=2 * SEGMENT)


def test_a_clock_set_back_cannot_stretch_a_wait_by_months():
    with story() as s:
        introduce(s)
        s.wait(90 * DAY_S)
        request_id = s.get("sub", "film", HOUR_S).id
        s.world.stop_agent("sub")
        s.world.loop._now_s -= 60 * DAY_S
        s.world.start_agent("sub")
        s.wait(HOUR_S + 1)
        assert s["sub"].subscriber.requests[request_id].state is State.DONE


def test_a_request_completes_once_the_origin_is_back():
    with story() as s:
        introduce(s)
        request = s.get("sub", "film", 60)
        s.world.stop_coordinator()
        s.wait(DAY_S)
        assert request.state is State.FETCHING
        s.world.start_coordinator()
        s.wait(120)
        assert request.state is State.DONE


def test_with_the_coordinator_down_peers_trade_and_it_hears_of_that_later():
    with story() as s:
        introduce(s)
        s.world.stop_coordinator()
        s.meet("sub", "seed", None)
        assert s.get("sub", "film").bytes == SourceBytes(seed=3 * SEGMENT)
        assert s.get("sub", "other").is_unresolved
        s.restart("sub")
        s.world.start_coordinator()
        s.wait(120)
        database = s.world.coordinator.database
        assert database.execute("SELECT name FROM demand").fetchall() == [("film",)]
        assert dict(database.execute("SELECT * FROM delivered"))["seed"] == 3 * SEGMENT


def test_a_peer_cannot_forge_a_manifest():
    with story() as s:
        introduce(s, with_bulletin=False)
        body = s.world.coordinator.catalogue.contents["film"].signed.body
        s["seed"].serving.manifest = lambda peer, name: SignedManifest(body, bytes(64))
        s.world.stop_coordinator()
        s.meet("sub", "seed", None)
        assert s.get("sub", "film").is_unresolved


def test_a_request_fails_when_the_origin_has_other_bytes():
    with story() as s:
        introduce(s)
        s.world.network.published[s.digests("film")[1]] = StandIn.whole(b"other", SEGMENT)
        request = s.get("sub", "film", 0)
        s.wait(5)
        assert request.state is State.FAILED
        assert "publish it again" in request.error
        s.wait(KEPT_S)
        assert s["sub"].ports.disk.root == {}


def test_cancelling_mid_segment_stops_the_transfer_and_counts_its_bytes():
    with story(links=SLOW) as s:
        introduce(s)
        request = s.get("sub", "film")
        s.meet("sub", "seed", None)
        s.wait(1)
        s.do(s["sub"].subscriber.cancel(request.id))
        s.wait(2 * HOUR_S)
        assert request.state is State.CANCELLED
        assert (s["sub"].ledger.wasted, s["sub"].ledger.origin, s.unaccounted_bytes()) == (1_000_000, 0, 0)


def test_asking_again_joins_the_request_and_can_bring_it_forward():
    with story() as s:
        introduce(s)
        s.publish(other=1)
        first = s.do(s["sub"].get("film", Target("here"), DAY_S))
        with pytest.raises(BadInput, match="already writing"):
            s.do(s["sub"].get("other", Target("here"), DAY_S))
        assert s.do(s["sub"].get("film", Target("here"), 5)) is first
        s.wait(5)
        assert first.state is State.DONE


def test_a_request_that_cannot_be_journalled_is_not_accepted():
    def full(table, changes, *, durable):
        raise DiskFault("the disk is full")

    with story() as s:
        introduce(s)
        s["sub"].ports.journal.save = full
        with pytest.raises(DiskFault):
            s.get("sub", "film")
        assert (s["sub"].subscriber.requests, s["sub"].ports.disk.root) == ({}, {})


def test_only_the_latest_ended_requests_are_kept():
    with story() as s:
        introduce(s)
        waiting = s.get("sub", "film", DAY_S)
        s.publish(empty=0)
        latest = [s.get("sub", "empty").id for _ in range(ENDED_KEPT + 5)][5:]
        s.restart("sub")
        assert list(s["sub"].subscriber.requests) == [waiting.id, *latest]


def test_an_idle_agent_runs_no_timer():
    with story() as s:
        introduce(s)
        s.get("sub", "film")
        s.wait(3 * DAY_S)
        assert [call for _, _, call in s.world.loop._timers if call.callback] == []
