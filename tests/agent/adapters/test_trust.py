"""Who gets in, over real TLS."""

import json
import ssl

import aiohttp
import pytest
from msgspec.structs import replace

from agent.adapters.https import FleetClient
from agent.adapters.membership import enrol
from machine.network.tls import Credentials, trusting
from protocol.errors import BadInput, Unreachable
from protocol.identity import ANY_DEVICE_NAME, COORDINATOR_NAME, device_name
from tests.support.real import agent_in, coordinator_in, made_up, pinned


@pytest.fixture
async def service(tmp_path):
    async with coordinator_in(tmp_path / "coordinator") as running:
        yield running


def folder(tmp_path, name):
    (tmp_path / name).mkdir(exist_ok=True)
    return tmp_path / name


async def answer(address, name, context, path):
    """The status of a GET, or None if TLS turns it away."""
    async with aiohttp.ClientSession() as session:
        try:
            async with session.get(f"https://{address}{path}", ssl=context, server_hostname=name) as response:
                return response.status
        except (aiohttp.ClientError, ssl.SSLError):
            return None


async def test_an_invite_admits_one_device_which_may_repeat_its_join(service, tmp_path):
    token = service.invite(60).token()
    first = await enrol(folder(tmp_path, "a"), token)
    (tmp_path / "a" / "fleet.json").unlink()
    assert (await enrol(tmp_path / "a", token)).device == first.device
    with pytest.raises(BadInput, match="already used"):
        await enrol(folder(tmp_path, "b"), token)
    assert list(service.coordinator.fleet.devices) == [first.device]


@pytest.mark.parametrize(
    ("valid_s", "change", "cause"),
    [
        (-90, {}, "expired 90s ago"),
        (60, {"secret": b"guess"}, "does not know"),
        (60, {"fingerprint": b"x"}, "is not the"),
    ],
)
async def test_a_bad_invite_admits_nobody(service, tmp_path, valid_s, change, cause):
    with pytest.raises(BadInput, match=cause):
        await enrol(folder(tmp_path, "a"), replace(service.invite(valid_s), **change).token())
    assert service.coordinator.fleet.devices == {}


async def test_a_new_invite_tells_a_member_where_its_coordinator_moved(service, tmp_path):
    await enrol(folder(tmp_path, "a"), service.invite(60).token())
    moved = service.address._replace(host="localhost")
    assert (await enrol(tmp_path / "a", service.invite(60, moved).token())).coordinator == moved
    assert json.loads((tmp_path / "a" / "fleet.json").read_text())["coordinator"] == str(moved)


async def test_only_members_get_content(service, tmp_path):
    await service.publisher.publish_path(made_up(tmp_path / "film", 10), None)
    path = f"/v1/segments/{service.coordinator.catalogue.contents['film'].manifest.digests[0].hex()}"
    fleet_pem = service.authority.credentials.fleet_pem
    async with agent_in(tmp_path / "seed", service) as seed, coordinator_in(tmp_path / "other") as other:
        await pinned(seed, "film")
        member = (await enrol(folder(tmp_path, "member"), service.invite(60).token())).credentials
        foreign = (await enrol(folder(tmp_path, "foreign"), other.invite(60).token())).credentials
        with pytest.raises(BadInput, match="another fleet"):
            await enrol(tmp_path / "foreign", service.invite(60).token())
        for context, from_coordinator, from_peer in [
            (member.client_context(), 200, 200),
            (trusting(fleet_pem), 403, None),
            (Credentials(fleet_pem, foreign.certificate, foreign.key).client_context(), None, None),
        ]:
            assert await answer(service.address, COORDINATOR_NAME, context, path) == from_coordinator
            assert await answer(seed.address, ANY_DEVICE_NAME, context, path) == from_peer
        assert await answer(service.address, COORDINATOR_NAME, trusting(fleet_pem), "/v1/control") == 403


async def test_a_device_cannot_pass_for_the_coordinator_or_another_device(service, tmp_path):
    async with agent_in(tmp_path / "a", service) as a, aiohttp.ClientSession() as session:
        client = FleetClient(session, a.membership.credentials.client_context())
        async with client.call(
            "it", a.address, device_name(a.membership.device), "POST", "manifest", data=b"\xa1x"
        ):
            pass  # This leaves a connection in the pool, which must not serve for another name.
        for name in (COORDINATOR_NAME, device_name("0123456789abcdef")):
            with pytest.raises(Unreachable, match="not trusted"):
                async with client.call("it", a.address, name, "POST", "manifest", data=b"\xa1x"):
                    pass
