"""A full store remembers its cheapest copies, since finding them takes a pass over all that it holds."""

from hypothesis import given
from hypothesis import strategies as st

from agent.storage.retention import Pickup, Room
from agent.storage.store import Store
from emulator.world.disk import MemoryStorage, StandIn
from machine.clock import SystemClock
from protocol.manifest import Segment
from protocol.messages.from_coordinator import Rules

MB = 1_000_000
SEGMENTS = [Segment(bytes([at]) * 32, MB) for at in range(12)]
HELD, WATCHED = SEGMENTS[:10], SEGMENTS[10]


def full_store():
    """Two pins, four appraised seeds and four spares, with a watch on a segment that it lacks."""
    storage = MemoryStorage()
    storage.segments = {one.digest: StandIn.whole(one.digest, MB) for one in HELD}
    store = Store(storage, SystemClock(), len(HELD) * MB)
    store.follow(Rules(keeps=True, sends_worths=True))
    store.partition({one.digest: one for one in HELD[:2]}, HELD[2:6])
    store.set_worths({one.digest: float(10 - at) for at, one in enumerate(HELD)}, ())
    store.set_pickups({WATCHED.digest: Pickup(4.5, WATCHED)})
    return store


def test_watches_on_copies_that_would_not_give_way_cost_no_pass_over_the_store(monkeypatch):
    store, passes, among = full_store(), [], Room.among
    monkeypatch.setattr(Room, "among", lambda *given: passes.append(1) or among(*given))
    for one in HELD[:7]:
        store.set_pickups({one.digest: Pickup(20.0, one)})
        store.set_pickups({one.digest: None})
    assert not passes
    store.set_pickups({HELD[-1].digest: Pickup(20.0, HELD[-1])})
    assert len(passes) == 1


@given(st.lists(st.tuples(st.sampled_from(SEGMENTS), st.booleans(), st.integers(0, 11).map(float))))
def test_the_remembered_copies_are_those_that_a_new_pass_finds(changes):
    store = full_store()
    for one, is_bid, worth in changes:
        if is_bid:
            store.set_pickups({one.digest: Pickup(worth, one) if worth else None})
        else:
            store.set_worths({one.digest: worth}, ())
        remembered, queue = store._room(), store._evictions
        store._forget_room()
        assert remembered == store._room()
        store._evictions = queue


def test_small_copies_stay_if_a_large_one_that_must_go_makes_room_enough():
    room = Room(0, ((0.1, 4000, b"page"), (0.2, MB // 2, b"song"), (0.3, MB, b"film")), prices=None)
    assert room.victims(MB) == [b"film"]
    assert room.victims(MB + 4001) == [b"song", b"film"]
    assert room.victims(4000) == [b"page"]
