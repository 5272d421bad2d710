"""An agent on the real ports."""

import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random

from aiohttp.web import AppRunner

from agent.adapters.bluetooth import system_bluetooth
from agent.adapters.disk.journal import SqliteJournal
from agent.adapters.disk.outputs import SystemDisk
from agent.adapters.disk.storage import DiskStorage
from agent.adapters.event_logging import log_event
from agent.adapters.https import FleetClient, new_session
from agent.adapters.membership import Membership
from agent.adapters.origin import HttpOrigin
from agent.adapters.peers.peer_connections import PeerConnections
from agent.adapters.peers.peer_link import HttpsPeerLink
from agent.adapters.peers.peer_server import peer_app
from agent.adapters.power_and_metering import PowerAndMetering
from agent.adapters.uplink import WebSocketUplink
from agent.adapters.wifi.direct_server import DirectServer
from agent.adapters.wifi.lan import SystemLan
from agent.agent import Agent
from agent.forwarding.policy import ForwardingPolicy
from agent.journal_table import JournalTable
from agent.ports import Journal, Ports
from agent.radio.ports import RadioPorts, Wifi
from agent.radio.radio_stack import RadioStack
from agent.radio.settings import RadioSettings
from agent.settings import AgentSettings
from machine.clock import SystemClock
from machine.network import web
from machine.tasks import Tasks, wait_for
from protocol.address import Address
from protocol.direct_link import link_local
from protocol.identity import fingerprint

_FIRST_CONNECTION_S = 3.0


@dataclass(frozen=True)
class Network:
    """Where an agent listens, how it finds peers, and whether its uplink is metered."""

    listen: Address
    mdns: bool = False
    peers: Sequence[Address] = ()
    metered: bool | None = True
    """None takes the system's word."""
    radio: RadioSettings | None = None


@dataclass(frozen=True)
class RunningAgent:
    """A started agent, with the parts that the local commands ask about."""

    agent: Agent
    address: Address
    connections: PeerConnections
    radios: RadioStack | None
    conditions: PowerAndMetering


@asynccontextmanager
async def running_agent(
    folder: Path,
    membership: Membership,
    settings: AgentSettings,
    network: Network,
    policy: ForwardingPolicy | None = None,
) -> AsyncIterator[RunningAgent]:
    """Yields once the agent is serving, and has had a moment to reach the coordinator."""
    async with AsyncExitStack() as stack:
        clock, fleet = SystemClock(), fingerprint(membership.fleet_key)
        journal = stack.enter_context(closing(SqliteJournal(folder / "agent.db")))
        session = await stack.enter_async_context(new_session())
        client = FleetClient(session, membership.credentials.client_context())
        peer_client = FleetClient(await stack.enter_async_context(new_session(direct=True)), client.context)
        # The peer server's `address` and `runner` need the agent, so these two parts read them when used.
        connections = PeerConnections(peer_client, membership.device, lambda: address.port)
        context = membership.credentials.server_context()
        direct_server = DirectServer(link_local(membership.device), context, connections, lambda: runner)
        tasks = Tasks()
        stack.push_async_callback(tasks.stop)
        wifi = _wifi(network.radio or RadioSettings(), journal, direct_server, tasks)
        origin = HttpOrigin(client, membership.coordinator, metered=True)
        ports = Ports(
            identity=membership.signing_identity(),
            clock=clock,
            random=Random(),
            discovery=connections,
            peers=HttpsPeerLink(peer_client, connections.address_of),
            uplink=WebSocketUplink(client, membership.coordinator),
            origin=origin,
            storage=DiskStorage(folder / "segments"),
            disk=SystemDisk(folder / "scratch"),
            journal=journal,
            observe=log_event,
        )
        make_agent, radios = partial(Agent, settings, fleet_key=membership.fleet_key, policy=policy), None
        if network.radio:
            bluetooth = await stack.enter_async_context(system_bluetooth(network.radio.adapter))
            radio_ports = RadioPorts(bluetooth, SystemLan(network.listen.host), connections, wifi)
            radios = RadioStack(network.radio, radio_ports, ports, make_agent, membership.device, fleet)
        agent = radios.agent if radios else make_agent(ports)
        app = peer_app(agent.serving, connections, radios.activity if radios else None)
        runner: AppRunner = await stack.enter_async_context(web.running(app))
        address: Address = await web.listen(runner, network.listen, context)
        conditions = stack.enter_context(closing(PowerAndMetering(agent, origin, network.metered)))
        await conditions.read()
        agent.start()
        tasks.spawn(conditions.follow())
        stack.push_async_callback(agent.stop)
        stack.push_async_callback(connections.close)
        if radios:
            radios.start(address.port)
            stack.push_async_callback(radios.stop)
        for peer in network.peers:
            connections.dial(peer, for_good=True)
        if network.mdns:
            from agent.adapters.peers.mdns import Mdns  # zeroconf takes memory, so it loads only if used.

            discovery = Tasks()
            discovery.spawn(Mdns(connections, address, fleet).run())
            stack.push_async_callback(discovery.stop)
        await wait_for(agent.control.tried, clock, _FIRST_CONNECTION_S)
        yield RunningAgent(agent, address, connections, radios, conditions)


def _wifi(radio: RadioSettings, journal: Journal, server: DirectServer, tasks: Tasks) -> Wifi | None:
    """A network that a crash left displaced comes back, even if direct links are now off."""
    displaced = JournalTable(journal, "displaced networks", str)
    if sys.platform == "linux" and (radio.direct != "none" or displaced.load()):
        from agent.adapters.wifi.network_manager import NetworkManagerWifi

        wifi = NetworkManagerWifi(radio.wifi_interface, radio.wifi_channel, displaced, server)
        tasks.spawn(wifi.way_back.run())
        return wifi
    return None
