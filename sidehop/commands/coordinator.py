"""`sidehop coordinator`."""

import logging
from functools import partial
from pathlib import Path

from coordinator.adapters.service import Service, running_coordinator
from coordinator.policies import policy_named
from coordinator.settings import CoordinatorSettings
from coordinator.status import coordinator_status
from protocol.address import Address
from protocol.units import parse_duration, parse_size
from sidehop.daemon import Operations, answer_locally, run_until_stopped
from sidehop.options import Config, Dir, Json, parsed
from sidehop.relay_options import DemandAlpha, MaxRelays, RelayHops, SurgeFactor, TransferCost
from sidehop.state_folder import StateFolder

log = logging.getLogger(__name__)


def coordinator(
    *,
    dir: Dir = None,
    listen: str = "0.0.0.0:7420",
    policy: str = "adaptive",
    patience: str = "24h",
    transfer_cost: TransferCost = CoordinatorSettings.transfer_cost,
    max_relays: MaxRelays = 5,
    relay_hops: RelayHops = 1,
    surge_factor: SurgeFactor = None,
    demand_alpha: DemandAlpha = None,
    relay_reserve: float = 0.1,
    segment_size: str | None = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Run the coordinator until stopped. It sets itself up on first use.

    Parameters
    ----------
    listen
        Where agents reach it.
    policy
        adaptive; or, to compare with, uniform, static, paper, lru or epidemic.
    patience
        The wait that the plan is made for. Each request still has its own.
    relay_reserve
        The share of each device's slots that is kept from seeds, even where the plan wants no relays.
    segment_size
        From 1MB to 2MiB, and fixed once something is published. The default is 2MB.
    """
    settings = CoordinatorSettings(
        policy=parsed("policy", policy_named, policy),
        patience_s=parsed("patience", parse_duration, patience),
        max_relays=max_relays,
        relay_hops=relay_hops,
        surge_factor=surge_factor,
        demand_alpha=demand_alpha,
        relay_reserve=relay_reserve,
        transfer_cost=transfer_cost,
        segment_bytes=None if segment_size is None else parsed("segment-size", parse_size, segment_size),
    )
    address = parsed("listen", Address.parse, listen)
    folder = StateFolder.of(dir, "coordinator")

    async def main() -> None:
        async with running_coordinator(folder.path, settings, address) as service:
            log.info("coordinator listens on %s, with the policy %s", service.address, policy)
            await answer_locally(folder, _operations(service), announce=json)

    with folder.occupied("coordinator"):
        run_until_stopped(main())


def _operations(service: Service) -> Operations:
    hub = service.hub

    def invite(valid_s: float, address: str | None) -> str:
        return service.invite(valid_s, Address.parse(address) if address else None).token()

    return {
        "status": partial(coordinator_status, hub, str(service.address)),
        "catalogue": lambda prefix: [content.entry() for content in hub.catalogue.starting_with(prefix)],
        "invite": invite,
        "publish_path": lambda source, **options: service.publisher.publish_path(Path(source), **options),
        "publish_url": lambda source, **options: service.publisher.publish_url(source, **options),
        "revoke": hub.revoke,
    }
