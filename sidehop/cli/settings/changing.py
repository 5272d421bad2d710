"""Showing and changing an agent's settings, whether it runs or not."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from msgspec import Struct

from agent.adapters.disk.journal import SqliteJournal
from agent.adapters.disk.push_folder import check_push_folder
from agent.adapters.run import RunningAgent
from agent.settings import AgentSettings
from agent.storage.seed import check_holds_pins, saved_pins_bytes
from sidehop.cli.options.agent import AgentOptions
from sidehop.cli.settings.last_limits import forget_limits, loosened_limits, note_limits, unsettled
from sidehop.cli.settings.saved import Values, changed, overridden, read_changes, read_saved, write_saved

log = logging.getLogger(__name__)

AT_ONCE = (
    *("storage", "cellular_budget", "upload_cap", "fill_budget", "battery_floor"),
    *("unmetered", "detect_metered", "no_early"),
)
"""What a running agent takes up. The others count from its next start."""


class SettingsStatus(Struct):
    """An agent's settings. Each is named as its option is, with `_` for `-`, and valued as it is typed."""

    values: dict[str, Any]
    """Every setting, as it is in force."""
    saved: dict[str, Any]
    overridden: list[str]
    """Set by a flag or by --config, for this run only."""
    at_next_start: list[str]
    """Saved, but not yet in force."""
    limits: AgentSettings
    """The values in force, as numbers."""
    cellular_spent_bytes: int | None = None
    """This month, with a limit or without. None if the agent is not running."""
    uploads_spent_bytes: int | None = None


class RunningSettings:
    """The settings of a running agent: those that are saved, under the flags of this run."""

    def __init__(self, folder: Path, running: RunningAgent, options: AgentOptions, flags: Values) -> None:
        self._folder, self._running, self._options = folder, running, options
        self._flags = list(flags)
        self._changing = asyncio.Lock()
        self.loosened = loosened_limits(folder, options, flags)
        for limit in self.loosened:
            log.warning("%s; %s", limit.found, limit.fix)
        note_limits(folder, options)

    def status(self) -> SettingsStatus:
        saved, values, agent = read_saved(self._folder), asdict(self._options), self._running.agent
        then = asdict(overridden(saved, {name: values[name] for name in self._flags}))
        waiting = [name for name, value in values.items() if then[name] != value]
        spent_bytes = agent.limits.cellular.spent_bytes, agent.limits.uploads.spent_bytes
        return SettingsStatus(values, saved, self._flags, waiting, agent.settings, *spent_bytes)

    async def change(self, changes: Mapping[str, object]) -> SettingsStatus:
        """All of them or none. None clears a setting. A change takes the place of this run's flag."""
        async with self._changing:
            chosen, agent, before = read_changes(changes), self._running.agent, self._options
            saved = checked(self._folder, changed(read_saved(self._folder), chosen), chosen)
            options = replace(before, **{name: getattr(saved, name) for name in chosen if name in AT_ONCE})
            settings = replace(options.settings(), push_folder=agent.settings.push_folder)
            await agent.prepare_for(settings)
            write_saved(self._folder, saved.given)
            self._options, self._flags = options, [name for name in self._flags if name not in chosen]
            self.loosened = unsettled(self.loosened, chosen)
            agent.change_settings(settings)
            if options.said_metered() != before.said_metered():
                await self._running.conditions.say(options.said_metered())
            note_limits(self._folder, options)
            return self.status()


def checked(folder: Path, values: Values, chosen: Values) -> AgentOptions:
    """Only what an agent could start with is saved."""
    options = AgentOptions(**values)
    options.network()
    if (push_folder := options.settings().push_folder) and "accept_pushes" in chosen:
        check_push_folder(Path(push_folder), folder)
    return options


def stopped_status(folder: Path) -> SettingsStatus:
    options = AgentOptions(**read_saved(folder))
    return SettingsStatus(asdict(options), options.given, [], [], options.settings())


def change_stopped(folder: Path, changes: Mapping[str, object]) -> SettingsStatus:
    chosen = read_changes(changes)
    saved = checked(folder, changed(read_saved(folder), chosen), chosen)
    if "storage" in chosen and (folder / "agent.db").exists():
        with closing(SqliteJournal(folder / "agent.db")) as journal:
            check_holds_pins(saved.settings().quota_bytes, saved_pins_bytes(journal))
    write_saved(folder, saved.given)
    forget_limits(folder, chosen)
    return stopped_status(folder)
