"""The emulator as Python sees it."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec

from emulator.scenario.trial_record import rival_named
from emulator.sweeps.compare import Progress, compare
from protocol.errors import BadInput
from sidehop.api.policy import Policy, for_the_coordinator
from sidehop.cli.options.scenario import DEFAULTS, ScenarioOptions, with_options
from sidehop.cli.options.settings_file import read_settings
from sidehop.cli.options.shared import comma_list
from sidehop.cli.options.unused import unused_options


def emulate(
    scenario: str | PathLike[str] | None = None,
    /,
    *,
    policy: str | Policy | Sequence[str | Policy] | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Run a scenario, and return a record for each patience, seed and policy, as `emulate --json` does.

    The options are the command's, such as `slots=5, patience="24h", seed=[1, 2]`. They override the file's.
    """
    if not isinstance(scenario, str | PathLike | None):
        raise BadInput(f"the scenario cannot be {scenario!r}; give a path, and options as keyword arguments")
    written = read_settings(Path(scenario), ScenarioOptions) if scenario else {}
    chosen = with_options(with_options(DEFAULTS, written), options)
    policy = chosen.policy if policy is None else policy
    policy = comma_list(policy) if isinstance(policy, str) else policy
    given = policy if isinstance(policy, Sequence) else [policy]
    rivals = [rival_named(one) if isinstance(one, str) else for_the_coordinator(one) for one in given]
    if not rivals or len({rival.name for rival in rivals}) < len(rivals):
        raise BadInput("give one or more policies, each with its own name; a subclass may set `name`")
    progress = Progress()
    for note in unused_options(replace(chosen, policy=",".join(rival.name for rival in rivals))):
        progress.warn(note)
    first = chosen.scenario()
    scenarios = [replace(first, patience_s=patience_s) for patience_s in chosen.patiences_s()]
    records: list[dict[str, Any]] = msgspec.to_builtins(compare(scenarios, rivals, chosen.seeds(), progress))
    return records
