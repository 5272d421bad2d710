"""An agent on the real ports."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from random import Random

from agent.adapters.enrolment import Membership
from agent.adapters.https import FleetClient, new_session
from agent.adapters.journal import SqliteJournal
from agent.adapters.logbook import log_event
from agent.adapters.origin import HttpOrigin
from agent.adapters.outputs import DiskOutputs
from agent.adapters.peer_link import HttpsPeerLink
from agent.adapters.peer_server import peer_app
from agent.adapters.presence import Presence
from agent.adapters.storage import DiskStorage
from agent.adapters.uplink import WebSocketUplink
from agent.device import Agent, AgentSettings
from agent.ports import Ports
from agent.signals import Tasks, wait_for
from machine.clock import SystemClock
from machine.web import listening
from protocol.address import Address
from protocol.identity import fingerprint

_FIRST_CONNECTION_S = 3.0


@dataclass(frozen=True)
class Network:
    listen: Address
    mdns: bool = False
    peers: Sequence[Address] = ()
    metered: bool = True


@asynccontextmanager
async def running_agent(
    folder: Path, membership: Membership, settings: AgentSettings, network: Network
) -> AsyncIterator[tuple[Agent, Address]]:
    """Yields the agent, and the address that it listens on, once it is ready."""
    async with AsyncExitStack() as stack:
        session = await stack.enter_async_context(new_session())
        client = FleetClient(session, membership.credentials.client_context())
        presence = Presence(client, membership.device)
        ports = Ports(
            clock=SystemClock(),
            random=Random(),
            discovery=presence,
            peers=HttpsPeerLink(client, presence.address_of),
            uplink=WebSocketUplink(client, membership.coordinator),
            origin=HttpOrigin(client, membership.coordinator, metered=network.metered),
            storage=DiskStorage(folder / "segments"),
            outputs=DiskOutputs(),
            journal=stack.enter_context(closing(SqliteJournal(folder / "agent.db"))),
            observe=log_event,
        )
        agent = Agent(settings, ports, membership.fleet_key)
        app = peer_app(agent.serving, presence)
        server = listening(app, network.listen, membership.credentials.server_context())
        address = await stack.enter_async_context(server)
        presence.port = address.port
        agent.start()
        stack.push_async_callback(agent.stop)
        stack.push_async_callback(presence.close)
        for peer in network.peers:
            presence.dial(peer, for_good=True)
        if network.mdns:
            from agent.adapters.mdns import Mdns  # zeroconf takes memory, so it is loaded only when used.

            discovery = Tasks()
            discovery.spawn(Mdns(presence, address, fingerprint(membership.fleet_key)).run())
            stack.push_async_callback(discovery.stop)
        await wait_for(agent.control.tried, ports.clock, _FIRST_CONNECTION_S)
        yield agent, address
