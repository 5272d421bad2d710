"""A coordinator on a real folder and real ports."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random

from coordinator.adapters.authority import Authority, open_authority
from coordinator.adapters.publishing.publisher import Publisher
from coordinator.adapters.server import coordinator_app
from coordinator.coordinator import Coordinator
from coordinator.dashboard.login import Logins
from coordinator.dashboard.routes import dashboard_app
from coordinator.dashboard.tls import browser_context
from coordinator.fleet.devices import Device
from coordinator.record.status_types import DashboardAccess, PushStatus
from coordinator.scheduling import each, in_turns
from coordinator.schema import open_state
from coordinator.settings import CoordinatorSettings
from machine.clock import SystemClock
from machine.network import web
from machine.network.interfaces import local_hosts, local_ipv6_hosts
from machine.network.listener import Admission
from machine.segment_files import SegmentFiles
from protocol.address import Address
from protocol.errors import BadInput, DiskFault
from protocol.identity import fingerprint
from protocol.invite import Invite
from protocol.messages.control import DeviceKind
from protocol.messages.from_coordinator import Poll
from protocol.units import DAY_S

USUAL_DASHBOARD = Address("127.0.0.1", 7422)
ANSWER_S = 5.0
GLANCE_S = 1.0
ADMISSION = Admission(connections=16_000, per_s=120)


@dataclass(frozen=True)
class Service:
    """A running coordinator, with what the organiser's commands need of it."""

    coordinator: Coordinator
    authority: Authority
    publisher: Publisher
    address: Address
    logins: Logins
    dashboard_url: str

    def invite(
        self, valid_s: float, address: Address | None = None, uses: int = 1, kind: DeviceKind | None = None
    ) -> Invite:
        """Its devices will call `address`: by default, where the coordinator listens."""
        secret = secrets.token_bytes(16)
        self.coordinator.invites.add(secret, valid_s, uses, kind)
        return Invite(
            address or _reachable(self.address), fingerprint(self.authority.key.public_key()), secret
        )

    def dashboard(self) -> DashboardAccess:
        url = self.dashboard_url
        return DashboardAccess(
            url, f"{url}#{self.logins.new_link()}", self.logins.password, str(self.logins.path)
        )

    async def poll(self) -> int:
        """Have the connected devices report. Returns how many members did not."""
        before = self._answers()
        await in_turns(each(before, lambda device: device.send(Poll())))
        return await self._unanswered(before, ANSWER_S)

    async def look(self) -> None:
        """The organiser is looking. Devices that have been reporting in batches get a moment to catch up."""
        if self.coordinator.watch.renew():
            await self._unanswered(self._answers(), GLANCE_S)

    def _answers(self) -> dict[Device, int]:
        return {device: device.answers for device in self.coordinator.fleet.members()}

    async def _unanswered(self, before: dict[Device, int], within_s: float) -> int:
        await _wait_while(
            lambda: any(one.connection and one.answers == count for one, count in before.items()), within_s
        )
        return sum(device.answers == count for device, count in before.items())

    async def push(self, prefix: str, patience_s: float, to: list[str] | None = None) -> PushStatus:
        """Push a subscription, and give the connected devices a moment to answer."""
        pushes = self.coordinator.pushes
        push = pushes.add(prefix, patience_s, to)
        await _wait_while(
            lambda: any(one.online and one.state == "pending" for one in pushes.status(push).devices)
        )
        return pushes.status(push)


@asynccontextmanager
async def running_coordinator(
    folder: Path, settings: CoordinatorSettings, listen: Address, dashboard: Address | None = None
) -> AsyncIterator[Service]:
    authority, clock = open_authority(folder), SystemClock()
    files, logins = SegmentFiles(folder / "segments"), Logins(folder, clock)
    async with AsyncExitStack() as stack:
        database = stack.enter_context(closing(open_state(folder / "coordinator.db")))
        coordinator = Coordinator(settings, database, clock, Random(), authority.key, _on_a_thread)
        stack.callback(coordinator.stop)
        publisher = Publisher(coordinator, files, folder)
        await publisher.tidy()
        stack.callback(asyncio.create_task(_tidy_daily(publisher)).cancel)
        context = authority.credentials.server_context(admit_strangers=True)
        address = await stack.enter_async_context(
            web.listening(
                coordinator_app(coordinator, authority, files), listen, context, admission=ADMISSION
            )
        )
        runner = await stack.enter_async_context(
            web.running(dashboard_app(coordinator, logins, str(address)))
        )
        # Agents are hung up on first, so that the server need not wait for them.
        stack.callback(coordinator.stop)
        is_local = dashboard is None or dashboard.is_loopback
        try:
            browsers = None if is_local else browser_context(folder)
            shown = await web.listen(runner, dashboard or USUAL_DASHBOARD, browsers, "dashboard")
        except BadInput:
            if dashboard:
                raise
            shown = await web.listen(runner, Address(USUAL_DASHBOARD.host, 0), None, "dashboard")
        url = f"{'http' if is_local else 'https'}://{_reachable(shown)}/"
        yield Service(coordinator, authority, publisher, address, logins, url)


async def _wait_while(is_unanswered: Callable[[], bool], within_s: float = ANSWER_S) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(within_s):
            while is_unanswered():
                await asyncio.sleep(0.05)


def _on_a_thread(job: Callable[[], None], then: Callable[[], None]) -> None:
    asyncio.get_running_loop().run_in_executor(None, job).add_done_callback(lambda _: then())


async def _tidy_daily(publisher: Publisher) -> None:
    while True:
        await asyncio.sleep(DAY_S)
        with suppress(DiskFault):
            await publisher.tidy()


def _reachable(address: Address) -> Address:
    """A wildcard stands for an address on a local network, or else for loopback."""
    if address.host == "::":
        return Address([*local_ipv6_hosts(), *local_hosts(wifi_first=False), "::1"][0], address.port)
    if address.is_wildcard:
        return Address([*local_hosts(wifi_first=False), "127.0.0.1"][0], address.port)
    return address
