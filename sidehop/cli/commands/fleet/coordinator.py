"""`sidehop coordinator`."""

import logging
from functools import partial
from pathlib import Path

import msgspec

from coordinator.adapters.pacing import keep_pauses_short
from coordinator.adapters.run import Service, running_coordinator
from coordinator.adapters.trial_content import start_trial, stop_trial
from coordinator.admin import describe, erase, revoke
from coordinator.record.files import files_by_name, folder_status
from coordinator.record.status import coordinator_status
from coordinator.record.status_types import CoordinatorStatus, TrialTerms, Withdrawal
from coordinator.scheduling import in_turns
from machine.network.tls import use_small_buffers
from protocol.address import Address
from protocol.messages.control import DeviceKind
from sidehop.cli.local.server import Operations, answer_locally, run_until_stopped
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.options.coordinator import DEFAULTS, CoordinatorOptions
from sidehop.cli.options.shared import Config, Dir, Json

log = logging.getLogger(__name__)


def coordinator(
    *,
    dir: Dir = None,
    options: CoordinatorOptions = DEFAULTS,
    config: Config = None,
    json: Json = False,
) -> None:
    """Run the coordinator until stopped. It sets itself up on first use."""
    settings, (address, shown) = options.settings(), options.addresses()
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
