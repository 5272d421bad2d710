"""`sidehop coordinator`."""

import logging
from functools import partial
from pathlib import Path

import msgspec

from coordinator.adapters.pacing import keep_pauses_short
from coordinator.adapters.run import Service, running_coordinator
from coordinator.adapters.trial_content import start_trial, stop_trial
from coordinator.admin import describe, erase, revoke
from coordinator.policies.names import policy_named
from coordinator.record.files import files_by_name, folder_status
from coordinator.record.status import coordinator_status
from coordinator.record.status_types import CoordinatorStatus, TrialTerms, Withdrawal
from coordinator.scheduling import in_turns
from coordinator.settings import DEFAULT_POLICY, CoordinatorSettings
from machine.network.tls import use_small_buffers
from protocol.address import Address
from protocol.defaults import COORDINATOR_LISTEN
from protocol.messages.control import DeviceKind
from protocol.units import parse_duration, parse_size, show_duration
from sidehop.cli.local.server import Operations, answer_locally, run_until_stopped
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.options.shared import (
    Config,
    DemandAlpha,
    Dir,
    Json,
    MaxRelays,
    RelayHops,
    SurgeFactor,
    TransferCost,
    parsed,
    parsed_or_none,
)

log = logging.getLogger(__name__)


def coordinator(
    *,
    dir: Dir = None,
    listen: str = str(COORDINATOR_LISTEN),
    policy: str = DEFAULT_POLICY,
    patience: str = show_duration(CoordinatorSettings.patience_s),
    transfer_cost: TransferCost = CoordinatorSettings.transfer_cost,
    max_relays: MaxRelays = CoordinatorSettings.max_relays,
    relay_hops: RelayHops = CoordinatorSettings.relay_hops,
    surge_factor: SurgeFactor = CoordinatorSettings.surge_factor,
    demand_alpha: DemandAlpha = CoordinatorSettings.demand_alpha,
    relay_reserve: float = CoordinatorSettings.relay_reserve,
    segment_size: str | None = None,
    dashboard: str | None = None,
    keep_records: str = show_duration(CoordinatorSettings.records_s or 0),
    config: Config = None,
    json: Json = False,
) -> None:
    """Run the coordinator until stopped. It sets itself up on first use.

    Parameters
    ----------
    listen
        Where agents reach it.
    policy
        adaptive; or, to compare with, uniform, static, paper, lru, epidemic or push-and-track.
    patience
        The wait that the plan is made for. Each request still has its own.
    relay_reserve
        The share of each device's slots that is kept from seeds, even where the plan wants no relays.
    segment_size
        From 1MB to 2MiB, and fixed once something is published. The default is 2MB.
    dashboard
        The HOST:PORT of the dashboard and the metrics: HTTPS, unless on loopback.
        The default is 127.0.0.1:7422, or a free port if that is taken.
    keep_records
        How long contacts, requests and transfers are kept for `sidehop export`.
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
        records_s=parsed("keep-records", parse_duration, keep_records),
        segment_bytes=parsed_or_none("segment-size", parse_size, segment_size),
    )
    address = parsed("listen", Address.parse, listen)
    shown = parsed_or_none("dashboard", Address.parse, dashboard)
    folder = StateFolder.of(dir, "coordinator")

    async def main() -> None:
        async with running_coordinator(folder.path, settings, address, shown) as service:
            in_use = service.coordinator.settings.policy.name
            log.info("coordinator listens on %s, with the policy %s", service.address, in_use)
            log.info("its dashboard is %s; `sidehop dashboard` prints a login link", service.dashboard_url)
            await answer_locally(folder, _operations(service, folder.path), announce=json)

    keep_pauses_short()
    use_small_buffers()
    with folder.occupied("coordinator"):
        run_until_stopped(main())


def _operations(service: Service, folder: Path) -> Operations:
    coordinator = service.coordinator

    def invite(valid_s: float, address: str | None, uses: int = 1, kind: DeviceKind | None = None) -> str:
        return service.invite(valid_s, Address.parse(address) if address else None, uses, kind).token()

    async def status() -> CoordinatorStatus:
        await service.look()
        return await in_turns(coordinator_status(coordinator, str(service.address)))

    async def withdraw(name: str) -> Withdrawal:
        return Withdrawal(await service.publisher.withdraw(name), await service.poll())

    return {
        "status": status,
        "catalogue": coordinator.catalogue.entries,
        "invite": invite,
        "publish_path": lambda source, **options: service.publisher.publish_path(Path(source), **options),
        "publish_url": lambda source, **options: service.publisher.publish_url(source, **options),
        "publishing": service.publisher.progress,
        "withdraw": withdraw,
        "files": lambda **page: in_turns(files_by_name(coordinator, **page)),
        "folder": lambda prefix: in_turns(folder_status(coordinator, prefix)),
        "push": service.push,
        "pushes": coordinator.pushes.statuses,
        "unpush": coordinator.pushes.end,
        "cancel_invites": coordinator.invites.cancel_all,
        "describe": partial(describe, coordinator),
        "revoke": lambda device: revoke(coordinator, device),
        "erase": lambda device: erase(coordinator, device),
        "dashboard": service.dashboard,
        "poll": service.poll,
        "start_trial": lambda terms: start_trial(service, msgspec.convert(terms, TrialTerms), folder),
        "stop_trial": partial(stop_trial, coordinator),
    }
