from contextlib import AsyncExitStack
from types import SimpleNamespace

import aiohttp
import pytest
from yarl import URL

from agent.adapters.gateway import running_gateway
from tests.support.real import agent_in, coordinator_in, eventually


@pytest.fixture
async def served(tmp_path):
    """A coordinator, and an agent with its gateway."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        hub = await enter(AsyncExitStack())
        service = await hub.enter_async_context(coordinator_in(tmp_path / "coordinator"))
        agent = await enter(agent_in(tmp_path / "a", service, 0))
        gateway = await enter(running_gateway(agent, tmp_path / "a", 0))
        session = await enter(aiohttp.ClientSession())

        async def publish(folder, files=None):
            for name, data in (files or {}).items():
                (path := tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data.encode() if isinstance(data, str) else data)
            await service.publisher.publish_path(tmp_path / folder, None)

        async def ask(path, headers=None, method="GET", site=None):
            """The path goes as it is written: below the secret, or to the host of that site's address."""
            base = f"http://{gateway.address}/" if site else gateway.url()
            headers = (headers or {}) | ({"Host": URL(site).raw_authority} if site else {})
            url = URL(base + path, encoded=True)
            response = await session.request(method, url, headers=headers, allow_redirects=False)
            response.body = await response.read()
            return response

        async def go_offline(last_name):
            await eventually(lambda: agent.catalogue.entry(last_name))
            await hub.aclose()
            await eventually(lambda: not agent.control.is_online)

        yield SimpleNamespace(**locals())
