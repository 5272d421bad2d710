"""`sidehop agent`."""

import logging
from functools import partial
from typing import Annotated

import msgspec
from cyclopts import Parameter

from agent.adapters.enrolment import enrol
from agent.adapters.service import Network, running_agent
from agent.device import Agent, AgentSettings
from agent.request import Target
from agent.status import PinStatus, RequestStatus, agent_status, pin_status, request_status
from protocol.address import Address
from protocol.errors import BadInput
from protocol.names import clean_name
from protocol.units import parse_size, show_size
from sidehop.daemon import Operations, answer_locally, run_until_stopped
from sidehop.options import Config, Dir, Flag, Json, comma_list, parsed
from sidehop.state_folder import StateFolder

log = logging.getLogger(__name__)


def agent(
    *,
    dir: Dir = None,
    join: str | None = None,
    storage: str = "1GB",
    listen: str = "0.0.0.0:7421",
    discovery: str = "mdns",
    peer: Annotated[list[str] | None, Parameter(negative="")] = None,
    unmetered: Flag = False,
    fill_budget: str = "0",
    relay_only: Flag = False,
    label: str | None = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Run the agent until stopped.

    Parameters
    ----------
    join
        A token from `sidehop invite`. Needed once.
    storage
        The most that seeds and relay copies may take. With 0, this device only subscribes.
    listen
        Where peers reach this device.
    discovery
        mdns, or none.
    peer
        A peer's HOST:PORT, to be in contact with whenever it answers. May be repeated.
    unmetered
        This uplink is free, so seed slots may be filled from the origin.
    fill_budget
        Seed fill allowed from the origin in a day, over a metered uplink.
    relay_only
        Take no seeds from the plan: all storage that is not pinned is for relaying.
    label
        What the organiser sees this device as, set when it joins. The default is its host name.
    """
    settings = AgentSettings(
        parsed("storage", parse_size, storage), parsed("fill-budget", parse_size, fill_budget), relay_only
    )
    network = Network(
        listen=parsed("listen", Address.parse, listen),
        mdns=parsed("discovery", _uses_mdns, discovery),
        peers=[parsed("peer", Address.parse, text) for text in peer or ()],
        metered=not unmetered,
    )
    folder = StateFolder.of(dir, "agent")

    async def main() -> None:
        membership = await enrol(folder.path, join, label)
        async with running_agent(folder.path, membership, settings, network) as (running, address):
            log.info(
                "agent %s listens on %s, with %s", membership.device, address, show_size(settings.quota_bytes)
            )
            await answer_locally(folder, _operations(running, membership.device, address), announce=json)

    with folder.occupied("agent"):
        run_until_stopped(main())


def _uses_mdns(text: str) -> bool:
    kinds = comma_list(text.lower())
    if kinds not in (["mdns"], ["none"]):
        raise BadInput(f"this version cannot discover by {text!r}; choose mdns or none")
    return kinds == ["mdns"]


def _operations(agent: Agent, device: str, address: Address) -> Operations:
    subscriber = agent.subscriber

    async def get(name: str, target: object, patience_s: float) -> RequestStatus:
        return request_status(agent, await agent.get(name, msgspec.convert(target, Target), patience_s))

    async def follow(request: str, limit_s: float) -> RequestStatus:
        return request_status(agent, await subscriber.wait(request, limit_s))

    async def cancel(request: str) -> RequestStatus:
        return request_status(agent, await subscriber.cancel(request))

    async def pin(name: str, wait_s: float | None) -> PinStatus:
        await agent.pin(name, wait_s)
        return pin_status(agent, clean_name(name))

    return {
        "status": partial(agent_status, agent, device, str(address)),
        "catalogue": agent.names.browse,
        "get": get,
        "follow": follow,
        "cancel": cancel,
        "requests": lambda: [request_status(agent, request) for request in subscriber.requests.values()],
        "pin": pin,
        "pin_status": lambda name: pin_status(agent, clean_name(name)),
        "unpin": lambda name: agent.seed.unpin(clean_name(name)),
    }
