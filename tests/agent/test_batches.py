"""Small files go in batches, and each is still verified, counted and limited alone."""

import pytest
from aiohttp import web

from agent.adapters.disk.storage import DiskStorage
from agent.events import PeerDropped, RequestOpened
from agent.requests.request import State
from coordinator.admin import withdraw
from emulator.world.disk import StandIn
from protocol.batch import MAX_BATCH_BYTES
from protocol.errors import DiskFault
from protocol.units import HOUR_S
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up, pinned
from tests.support.story import SLOW, story

PAGE = 4000


def pages(s, count, size_bytes=PAGE):
    s.add("seed", "sub", relay_only=True)
    s.world.publish({f"site/{at:04}": size_bytes for at in range(count)})
    s.wait(1)
    return [s.digests(f"site/{at:04}")[0] for at in range(count)]


def spy(holder, name):
    calls, real = [], getattr(holder, name)
    setattr(holder, name, lambda *given: calls.append(given) or real(*given))
    return calls


def subscribe(s, patience_s):
    s.do(s["sub"].subscriptions.add("site/", "mirror", patience_s, new_only=False))
    s.wait(1)


def mirrored(s):
    return len(s["sub"].ports.disk.root["mirror"])


def test_a_folder_takes_few_transfers_and_few_writes_to_the_store():
    with story() as s:
        pages(s, 600)
        pulls, writes = spy(s["seed"].ports.origin, "pull"), spy(s["seed"].ports.storage, "write")
        s.pin("seed", "site")
        reads = spy(s["seed"].serving, "read")
        request = s.get("sub", "site")
        s.meet("sub", "seed")
        assert (request.state, request.bytes.seed) == (State.DONE, 600 * PAGE)
        assert (len(pulls), len(writes), len(reads)) == (2, 2, 2)


def test_a_folder_that_the_store_holds_takes_few_reads():
    with story() as s:
        pages(s, 600)
        s.pin("seed", "site")
        reads = spy(s["seed"].ports.storage, "read_batch")
        request = s.get("seed", "site")
        s.wait(1)
        assert (request.state, request.bytes.local, len(reads)) == (State.DONE, 600 * PAGE, 2)


def test_a_batch_that_is_cut_short_keeps_its_whole_segments_and_resumes_the_broken_one():
    with story(links=SLOW) as s:
        pages(s, 100)
        s.pin("seed", "site")
        request = s.get("sub", "site", 60)
        s.meet("sub", "seed", 0.102)
        assert request.bytes.seed == 25 * PAGE
        s.wait(HOUR_S)
        assert request.bytes.seed == pytest.approx(102_000, abs=2)
        assert (request.state, s["sub"].ledger.wasted, s.unaccounted_bytes()) == (State.DONE, 0, 0)


def test_one_wrong_segment_in_a_batch_costs_only_itself():
    with story() as s:
        digests = pages(s, 20)

        async def read(peer, asked):
            return [StandIn.whole(b"junk" if one == digests[7] else one, PAGE) for one in asked]

        s.pin("seed", "site")
        s["seed"].serving.read = read
        request = s.get("sub", "site")
        s.meet("sub", "seed")
        assert (request.bytes.seed, s["sub"].ledger.wasted) == (19 * PAGE, PAGE)
        assert len(s.told("sub", PeerDropped)) == 1


def test_a_peer_sends_no_more_than_a_batch_holds_whatever_it_is_asked():
    with story() as s:
        digests = pages(s, 30, 100_000)
        s.pin("seed", "site")
        assert len(s.do(s["seed"].serving.read("sub", digests))) == MAX_BATCH_BYTES // 100_000
        assert len(s.do(s["seed"].serving.read("sub", [digests[0], bytes(32), digests[1]]))) == 1


def test_an_upload_cap_holds_within_a_batch():
    with story() as s:
        pages(s, 50)
        s.add("capped", relay_only=True, upload_cap_bytes=10 * PAGE + 5)
        s.pin("capped", "site")
        request = s.get("sub", "site")
        s.meet("sub", "capped")
        assert request.bytes.seed == s["capped"].limits.uploads.spent_bytes == 10 * PAGE


def test_a_cellular_budget_is_spent_to_its_last_whole_segment():
    with story() as s:
        pages(s, 50)
        s.add("thrifty", relay_only=True, cellular_budget_bytes=10 * PAGE + 5)
        request = s.get("thrifty", "site", 0)
        s.wait(60)
        assert request.bytes.origin == 10 * PAGE


def test_a_subscription_requests_small_files_together_and_follows_a_new_version_of_one():
    with story() as s:
        pages(s, 60)
        subscribe(s, 600)
        assert [one.segments for one in s.told("sub", RequestOpened)] == [60]
        s.world.publish({"site/0007": PAGE + 1})
        s.wait(HOUR_S)
        assert (mirrored(s), s["sub"].ledger.origin) == (60, 60 * PAGE + 1)


@pytest.mark.parametrize("fault", ["withdrawn", "lost"])
def test_one_file_that_cannot_be_had_does_not_keep_the_rest_of_its_batch_away(fault):
    with story() as s:
        digests = pages(s, 40)
        subscribe(s, 60)
        if fault == "withdrawn":
            withdraw(s.world.coordinator, "site/0007")
        else:
            del s.world.network.published[digests[7]]
        s.wait(600)
        assert (mirrored(s), s["sub"].ledger.origin) == (39, 39 * PAGE)


@pytest.mark.parametrize("has_route", [True, False])
async def test_real_peers_and_origins_send_batches_and_older_ones_each_segment(
    tmp_path, monkeypatch, has_route
):
    methods, prepare = [], web.StreamResponse.prepare

    async def noting(response, request):
        if "segments" in request.path and response.status < 300 and not response.prepared:
            methods.append(request.method)
        return await prepare(response, request)

    monkeypatch.setattr(web.StreamResponse, "prepare", noting)
    for module in () if has_route else ("agent.adapters.peers.peer_server", "coordinator.adapters.server"):
        monkeypatch.setattr(f"{module}.BATCH_ROUTE", "/v1/other")
    count = 130 if has_route else 10
    files = [made_up(tmp_path / "site" / f"{at}é", PAGE + at) for at in range(count)]
    async with coordinator_in(tmp_path / "hub") as service, agent_in(tmp_path / "seed", service) as seed:
        await service.publisher.publish_path(tmp_path / "site", "site")
        await pinned(seed, "site")
        async with agent_in(tmp_path / "sub", service, peers=[seed.address]) as sub:
            await eventually(lambda: sub.encounters.in_range)
            request = await fetched(sub, "site", tmp_path / "copy", 60)
    assert request.bytes.seed == request.size_bytes
    assert all((tmp_path / "copy" / one.name).read_bytes() == one.read_bytes() for one in files)
    assert methods == (["POST"] * 2 if has_route else ["GET"] * 2 * count)


async def test_a_batch_that_the_disk_refuses_leaves_nothing_behind(tmp_path):
    storage, segments = DiskStorage(tmp_path), {bytes([at]) * 32: b"page" for at in range(20)}
    (obstacle := tmp_path / (bytes([9]) * 32).hex()).mkdir()
    with pytest.raises(DiskFault):
        await storage.write(segments)
    assert list(tmp_path.iterdir()) == [obstacle]


def test_a_request_beyond_the_foremost_wants_is_still_found_at_a_peer():
    with story() as s:
        pages(s, 200)
        s.publish(film=1)
        s.pin("seed", "film")
        s.meet("sub", "seed", None)
        s.get("sub", "site", HOUR_S)
        request = s.get("sub", "film", 2 * HOUR_S)
        s.wait(1)
        assert request.state is State.DONE
