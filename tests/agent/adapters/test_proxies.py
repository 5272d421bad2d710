"""Through a real proxy, which alone knows the hosts under `.test`."""

import os
from types import SimpleNamespace

import pytest
from yarl import URL

from agent.adapters.https import new_session
from agent.adapters.membership import enrol, tell_coordinator
from machine.network.client import LINK_ERRORS, link_fault
from machine.network.proxies import proxy_for
from protocol.errors import Unreachable
from sidehop.doctor.device import check_coordinator
from tests.support.internet import PAGE, certified, http, proxy, scripted, shorten_pauses
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up, pinned
from tests.support.systems import needs_cert_file


@pytest.fixture(autouse=True)
def _no_proxies_yet(monkeypatch):
    shorten_pauses(monkeypatch)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


def invite_to(service):
    return service.invite(60, service.address._replace(host="hub.test"))


def have_left(service):
    return [device.has_left for device in service.coordinator.fleet.devices.values()]


def test_the_variables_choose_the_proxy(monkeypatch):
    monkeypatch.setenv("ALL_PROXY", "all:1")
    monkeypatch.setenv("HTTPS_PROXY", "http://overruled:1")
    monkeypatch.setenv("https_proxy", "http://secure:1")
    monkeypatch.setenv("NO_PROXY", ".school.test, *.lab.test,one.test:81,10.0.0.0/8,[fd00::1]:80,fd00::2")
    for host in ("a.test", "preschool.test", "one.test", "11.0.0.1", "[fd00::3]"):
        chosen = [proxy_for(URL(f"{scheme}://{host}/")).host for scheme in ("http", "https", "wss")]
        assert chosen == ["all", "secure", "secure"]
    excepted = (
        "school.test",
        "A.School.test",
        "a.lab.test",
        "one.test:81",
        "10.1.2.3",
        "[fd00::1]",
        "[fd00::2]",
    )
    for host in (*excepted, "localhost", "a.localhost", "127.0.0.9", "[::1]", "[::ffff:127.0.0.1]"):
        assert proxy_for(URL(f"http://{host}/")) is None
    monkeypatch.setenv("no_proxy", "*")
    assert proxy_for(URL("http://a.test/")) is None


@pytest.mark.parametrize("scheme", ["http", pytest.param("https", marks=needs_cert_file)])
async def test_a_device_lives_its_whole_life_behind_a_proxy(tmp_path, monkeypatch, scheme):
    context, file = certified(tmp_path, "localhost")
    monkeypatch.setenv("SSL_CERT_FILE", file)
    async with (
        coordinator_in(tmp_path / "hub") as service,
        proxy("zoë:p@ss", context if scheme == "https" else None) as between,
    ):
        monkeypatch.setenv("https_proxy", f"{scheme}://zo%C3%AB:p%40ss@localhost:{between.port}")
        await service.publisher.publish_path(film := made_up(tmp_path / "film", 1000), None)
        (folder := tmp_path / "a").mkdir()
        await enrol(folder, invite_to(service).token())
        assert (await check_coordinator(folder))[0].ok
        before = len(between.heads)
        async with agent_in(folder, SimpleNamespace(invite=lambda valid_s: invite_to(service))) as agent:
            await fetched(agent, "film", tmp_path / "copy")
        assert (tmp_path / "copy").read_bytes() == film.read_bytes() and len(between.heads) == before + 2
        await tell_coordinator(folder)
        assert have_left(service) == [True]


async def test_peers_are_never_called_through_a_proxy(tmp_path, monkeypatch):
    async with coordinator_in(tmp_path / "hub") as service, proxy() as between:
        monkeypatch.setenv("all_proxy", f"127.0.0.1:{between.port}")
        monkeypatch.setattr("machine.network.proxies._is_loopback", lambda host: False)
        await service.publisher.publish_path(made_up(tmp_path / "film", 1000), None)
        async with agent_in(tmp_path / "seed", service) as seed:
            await pinned(seed, "film")
            async with agent_in(tmp_path / "a", service, peers=[seed.address]) as agent:
                await eventually(lambda: agent.encounters.in_range)
                assert (await fetched(agent, "film", tmp_path / "copy", 60)).bytes.seed == 1000
    assert {head.split()[1] for head in between.heads} == {str(service.address)}


@needs_cert_file
async def test_each_redirect_chooses_again_and_no_password_reaches_a_server(tmp_path, monkeypatch):
    context, file = certified(tmp_path, "files.test")
    (tmp_path / "netrc").write_text("default login me password secret\n")
    async with (
        proxy("me:secret") as between,
        scripted(http(200, b"film"), context) as last,
        scripted(http(302, Location=f"https://files.test:{last.port}/?s=%2F")) as local,
        scripted(http(302, Location=f"http://127.0.0.1:{local.port}/?s=%2F")) as first,
        new_session() as session,
    ):
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        monkeypatch.setenv("SSL_CERT_FILE", file)
        monkeypatch.setenv("ALL_PROXY", f"http://me:secret@127.0.0.1:{between.port}")
        async with session.get(f"http://www.test:{first.port}/") as response:
            assert await response.read() == b"film"
    assert [head.split()[0] for head in between.heads] == ["GET", "CONNECT"]
    for (head,) in (local.heads, last.heads):
        assert "Authorization" not in head and head.startswith("GET /?s=%2F ")


async def test_a_proxy_that_fails_is_blamed_and_its_password_is_not_shown(monkeypatch):
    async with new_session() as session, proxy("me:right") as between:
        async with proxy() as gone:
            pass
        for value, cause in [
            (f"http://me:secret@127.0.0.1:{between.port}", "the proxy wants a name and password"),
            (f"http://me:secret@127.0.0.1:{gone.port}", f"the proxy at http://127.0.0.1:{gone.port} fails"),
            (f"socks5://me:secret@127.0.0.1:{gone.port}", "all_proxy is not an http"),
            ("http://me:secret@[", "all_proxy is not an http"),
        ]:
            monkeypatch.setenv("all_proxy", value)
            with pytest.raises(LINK_ERRORS) as caught:
                await session.get("https://files.test:1/")
            assert cause in link_fault(caught.value) and "secret" not in link_fault(caught.value)


async def test_a_sign_in_page_spoils_no_invite_and_passes_for_no_coordinator(tmp_path, monkeypatch):
    async with (
        coordinator_in(tmp_path / "hub") as service,
        proxy() as between,
        scripted(http(200, PAGE), certified(tmp_path, "hotel.test")[0]) as portal,
    ):
        monkeypatch.setenv("https_proxy", f"127.0.0.1:{between.port}")
        token, between.detours = invite_to(service).token(), [portal.port] * 4
        with pytest.raises(Unreachable, match="sign-in page"):
            await enrol(tmp_path, token)
        await enrol(tmp_path, token)
        between.detours = [portal.port] * 2
        assert "sign-in page" in (await check_coordinator(tmp_path))[0].found
        await tell_coordinator(tmp_path)
        assert (between.detours, have_left(service)) == ([], [True])
