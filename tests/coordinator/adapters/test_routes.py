"""Every route, tried by a stranger, a revoked device and an ordinary one."""

import ssl
from contextlib import AsyncExitStack

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.adapters.gateway import gateway_app, running_gateway
from agent.adapters.peers.peer_server import peer_app
from coordinator.adapters.run import running_coordinator
from coordinator.adapters.server import coordinator_app
from coordinator.admin import describe, revoke
from coordinator.dashboard.routes import dashboard_app
from coordinator.policies.adaptive.policy import Adaptive
from machine.network.tls import trusting
from protocol.address import Address
from protocol.identity import COORDINATOR_NAME, device_name
from tests.support.real import LOOPBACK, agent_in, coordinator_in, eventually
from tests.support.story import bare_settings

CALLERS = ("stranger", "revoked", "member")
ANYONE, MEMBERS, NO_DEVICE = set(CALLERS), {"member"}, set()
SEGMENT = "GET /v1/segments/{digest}"

MAY_CALL = {
    "coordinator": {
        "GET /v1/health": ANYONE,
        "GET /v1/fleet": ANYONE,
        "POST /v1/join": ANYONE,
        "GET /v1/control": MEMBERS,
        SEGMENT: MEMBERS,
        "POST /v1/segments": MEMBERS,
        "POST /v1/leave": {"revoked", "member"},
    },
    "peer": dict.fromkeys(
        [
            "GET /v1/presence",
            "POST /v1/ask",
            SEGMENT,
            *(f"POST /v1/{one}" for one in ("segments", "manifest", "share", "page", "news", "handover")),
        ],
        MEMBERS,
    ),
    "dashboard": {
        **{f"GET /{name}": ANYONE for name in ("", "page.css", "page.js", "figures.js", "text.js", "health")},
        **dict.fromkeys(["POST /login", "POST /logout", "GET /state", "GET /metrics"], NO_DEVICE),
    },
    "gateway": {"GET /{path}": NO_DEVICE},
}


@pytest.mark.parametrize("server", MAY_CALL)
async def test_each_route_admits_just_those_that_it_states(tmp_path, server):
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        service = await enter(coordinator_in(tmp_path / "hub"))
        peer, revoked, member = [
            await enter(agent_in(tmp_path / name, service)) for name in ("peer", *CALLERS[1:])
        ]
        revoke(service.coordinator, revoked.membership.device)
        await eventually(lambda: not peer.serving.admits(revoked.membership.device))
        gateway = await enter(running_gateway(peer, tmp_path / "peer", 0))
        base, name, app = {
            "coordinator": (
                f"https://{service.address}",
                COORDINATOR_NAME,
                coordinator_app(service.coordinator, None, None),
            ),
            "peer": (
                f"https://{peer.address}",
                device_name(peer.membership.device),
                peer_app(None, peer.running.connections, None),
            ),
            "dashboard": (service.dashboard_url[:-1], None, dashboard_app(service.coordinator, None, "")),
            "gateway": (f"http://{gateway.address}", None, gateway_app(peer, gateway.origins)),
        }[server]
        routes = {
            f"{route.method} {route.resource.canonical}"
            for route in app.router.routes()
            if route.method != "HEAD"
        }
        assert routes == set(MAY_CALL[server])
        contexts = [
            trusting(peer.membership.credentials.fleet_pem),
            *(one.membership.credentials.client_context() for one in (revoked, member)),
        ]
        session, admitted = await enter(aiohttp.ClientSession()), {route: set() for route in routes}
        for route in MAY_CALL[server]:
            method, path = route.format(digest="0" * 64, path="guess/film").split()
            for caller, context in zip(CALLERS, contexts, strict=True):
                try:
                    async with session.request(
                        method, base + path, ssl=context, server_hostname=name
                    ) as response:
                        assert response.status < 500
                        admitted[route] |= set() if response.status in (401, 403) else {caller}
                except (aiohttp.ClientError, ssl.SSLError):
                    assert (server, caller) == ("peer", "stranger")
        assert admitted == MAY_CALL[server]


async def test_a_link_logs_in_once_a_forged_session_never_and_metrics_keep_names_as_text(tmp_path):
    async with coordinator_in(tmp_path / "hub") as service, agent_in(tmp_path / "a", service) as agent:
        describe(service.coordinator, agent.membership.device, name := 'a"} 1\\ <b>', None)
        access = service.dashboard()
        async with aiohttp.ClientSession(access.url, cookie_jar=aiohttp.DummyCookieJar()) as session:
            first, second = [
                await session.post("/login", data=access.link.partition("#")[2]) for _ in range(2)
            ]
            assert (first.status, second.status) == (204, 403)
            ((key, cookie),) = first.cookies.items()
            assert cookie["httponly"] and cookie["samesite"] == "Strict"
            offers = cookie.value, "9" + cookie.value, ".", "é"
            assert [(await session.get("/state", cookies={key: one})).status for one in offers] == [
                200,
                401,
                401,
                401,
            ]
            metrics = await session.get("/metrics", headers={"Authorization": f"Bearer {access.password}"})
            samples = {
                one.name: one
                for family in text_string_to_metric_families(await metrics.text())
                for one in family.samples
            }
        assert (samples["sidehop_devices_online"].value, samples["sidehop_device_online"].labels["name"]) == (
            1,
            name,
        )


async def test_off_loopback_the_dashboard_speaks_https(tmp_path, monkeypatch):
    monkeypatch.setattr(Address, "is_loopback", False)
    async with running_coordinator(
        tmp_path, bare_settings(Adaptive()), LOOPBACK, Address("127.0.0.1", 0)
    ) as service:
        context = ssl.create_default_context(cafile=tmp_path / "dashboard.pem")
        context.check_hostname = False
        async with aiohttp.ClientSession() as session:
            response = await session.post(
                service.dashboard_url + "login", data=service.logins.password, ssl=context
            )
        assert service.dashboard_url.startswith("https:") and all(
            one["secure"] for one in response.cookies.values()
        )
        assert response.status == 204
