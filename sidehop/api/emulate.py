"""The emulator as Python sees it."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec

from agent.forwarding.policy import ForwardingPolicy
from emulator.sweeps.compare import Progress
from emulator.sweeps.run_files import RunFiles, compare_into
from machine.files import check_distinct
from protocol.errors import BadInput
from sidehop.api.policy import Policy
from sidehop.api.policy_file import policy_list
from sidehop.api.rivals import rivals_of
from sidehop.cli.commands.research.emulate import emulate as emulate_command
from sidehop.cli.options.scenario import DEFAULTS, with_options
from sidehop.cli.options.settings_file import read_settings
from sidehop.cli.options.shared import changed_options
from sidehop.cli.options.unused import unused_options


def emulate(
    scenario: str | PathLike[str] | None = None,
    /,
    *,
    policy: str | Policy | ForwardingPolicy | Sequence[str | Policy | ForwardingPolicy] | None = None,
    report: str | PathLike[str] | None = None,
    events: str | PathLike[str] | None = None,
    per_request: str | PathLike[str] | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Run a scenario, and return a record for each patience, seed and policy, as `emulate --json` does.

    The options are the command's, such as `slots=5, patience="24h", seed=[1, 2]`. They override the file's.
    `report`, `events` and `per_request` name files to write, as the command's do.
    """
    path = _path("the scenario", scenario)
    written = read_settings(path, emulate_command) if path else {}
    targets = {"report": report, "events": events, "per-request": per_request}
    saved = {name: written.pop(name, None) for name in targets}
    files = RunFiles(*(_path(name, target or saved[name]) for name, target in targets.items()))
    chosen = with_options(with_options(DEFAULTS, written), options)
    policy = chosen.policy if policy is None else policy
    policy = policy_list(policy) if isinstance(policy, str) else policy
    given, progress = policy if isinstance(policy, Sequence) else [policy], Progress()
    rivals = [rival.policy for rival in rivals_of(given, progress.warn)]
    chosen = replace(chosen, policy=",".join(one for one in given if isinstance(one, str)))
    check_distinct(files, [path, *chosen.files()])
    chosen = replace(chosen, policy=",".join(rival.name for rival in rivals))
    for note in unused_options(chosen):
        progress.warn(note)
    first = chosen.scenario()
    scenarios = [replace(first, patience_s=patience_s) for patience_s in chosen.patiences_s()]
    runs = compare_into(files, scenarios, rivals, chosen.seeds(), progress, changed_options(chosen))
    records: list[dict[str, Any]] = msgspec.to_builtins(runs)
    return records


def _path(what: str, given: object) -> Path | None:
    if not isinstance(given, str | PathLike | None):
        raise BadInput(f"{what} cannot be {given!r}; give a path, and options as keyword arguments")
    return Path(given) if given else None
