"""`sidehop agent`."""

import logging
import math
from pathlib import Path

import msgspec

from agent.adapters.disk.push_folder import claim_push_folder
from agent.adapters.gateway import Gateway, running_gateway
from agent.adapters.membership import enrol
from agent.adapters.run import RunningAgent, running_agent
from agent.radio.status import radio_status, survey_peers
from agent.requests.request import Target
from agent.status import (
    AgentStatus,
    PinStatus,
    RequestStatus,
    agent_status,
    freshness,
    pin_status,
    request_status,
    subscription_statuses,
)
from protocol.names import clean_name
from protocol.units import show_size
from sidehop.cli.local.server import Operations, answer_locally, run_until_stopped
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.options.agent import DEFAULTS, AgentOptions, Join, Label
from sidehop.cli.options.shared import Config, Dir, Json
from sidehop.cli.settings.changing import RunningSettings
from sidehop.cli.settings.saved import overridden, read_saved
from sidehop.page.server import running_page

log = logging.getLogger(__name__)


def agent(
    *,
    dir: Dir = None,
    join: Join = None,
    label: Label = None,
    options: AgentOptions = DEFAULTS,
    config: Config = None,
    json: Json = False,
) -> None:
    """Run the agent until stopped. An option given here overrides `sidehop settings` for this run."""
    folder, flags = StateFolder.of(dir, "agent"), options.given
    options = overridden(read_saved(folder.path), flags)
    settings, network = options.settings(), options.network()

    async def main() -> None:
        if settings.push_folder:
            claim_push_folder(Path(settings.push_folder), folder.path)
        membership = await enrol(folder.path, join, label)
        async with (
            running_agent(folder.path, membership, settings, network) as running,
            running_gateway(running.agent, folder.path, options.gateway_port) as gateway,
        ):
            storage = show_size(settings.quota_bytes)
            log.info("agent %s listens on %s, with %s", membership.device, running.address, storage)
            current = RunningSettings(folder.path, running, options, flags)
            local = _operations(running, gateway, membership.device, current)
            async with running_page(running, folder.path, local) as operations:
                await answer_locally(folder, operations, announce=json)

    with folder.occupied("agent"):
        run_until_stopped(main())


def _operations(
    running: RunningAgent, gateway: Gateway, device: str, settings: RunningSettings
) -> Operations:
    agent, radios, subscriber = running.agent, running.radios, running.agent.subscriber

    def status() -> AgentStatus:
        found = agent_status(agent, device, str(running.address), radio_status(radios) if radios else None)
        found.loosened_limits = settings.loosened
        found.unanswered_peers = {str(peer): why for peer, why in running.connections.unanswered.items()}
        found.problems += [f"{one.found}; {one.fix}" for one in settings.loosened if not one.is_by_flag]
        return found

    async def get(name: str, target: object, patience_s: float, **terms: bool) -> RequestStatus:
        where = msgspec.convert(target, Target)
        return request_status(agent, await agent.get(name, where, patience_s, **terms))

    async def follow(request: str, limit_s: float) -> RequestStatus:
        return request_status(agent, await subscriber.wait(request, limit_s))

    async def cancel(request: str) -> RequestStatus:
        return request_status(agent, await subscriber.cancel(request))

    async def pin(name: str, wait_s: float | None) -> PinStatus:
        await agent.pin(name, wait_s)
        return pin_status(agent, clean_name(name))

    return {
        "status": status,
        "peers": lambda: survey_peers(agent, running.connections, radios),
        "catalogue": agent.resolver.browse,
        "freshness": lambda: freshness(agent),
        "get": get,
        "follow": follow,
        "cancel": cancel,
        "requests": lambda: [request_status(agent, request) for request in subscriber.requests.values()],
        "pin": pin,
        "pin_status": lambda name: pin_status(agent, clean_name(name)),
        "unpin": lambda name: agent.seed.unpin(clean_name(name)),
        "subscribe": agent.subscriptions.add,
        "unsubscribe": agent.subscriptions.remove,
        "subscriptions": lambda: subscription_statuses(agent),
        "settings": settings.status,
        "change_settings": settings.change,
        "url": gateway.url,
        "pause": lambda for_s: agent.limits.pause(math.inf if for_s is None else for_s),
    }
