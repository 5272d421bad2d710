"""`sidehop settings`."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Annotated

from cyclopts import Parameter

from agent.adapters.disk.journal import DAMAGED_SUFFIX
from agent.adapters.membership import SETTINGS_FILE
from machine.files import writing
from protocol.errors import BadInput
from sidehop.cli.local.client import LocalClient, NotRunning
from sidehop.cli.options.agent import DEFAULTS, AgentOptions
from sidehop.cli.options.shared import Config, Dir, Json, comma_list
from sidehop.cli.output import report, table
from sidehop.cli.settings.changing import SettingsStatus, change_stopped, stopped_status
from sidehop.cli.settings.saved import as_option, read_changes, read_saved


def settings(
    *,
    options: AgentOptions = DEFAULTS,
    clear: Annotated[list[str] | None, Parameter(negative="")] = None,
    dir: Dir = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Show the agent's settings, or save those that you give. They hold across restarts.

    A running agent takes up its storage, its limits and the uplink's cost at once.

    Parameters
    ----------
    clear
        A setting to put back to its default, or `all`. May be repeated.
    """
    client, names = LocalClient(dir, "agent"), comma_list(",".join(clear or ()))
    cleared = read_changes(dict.fromkeys(name for name in names if name != "all"))
    if both := cleared.keys() & options.given:
        raise BadInput(f"--{as_option(both.pop())} is both given and cleared; choose one")
    if "all" in names:
        cleared |= dict.fromkeys(_saved_names(client))
    if changes := cleared | read_changes(options.given):
        status = save_settings(client, changes)
    else:
        try:
            status = client.call("settings", SettingsStatus)
        except NotRunning:
            status = stopped_status(client.folder.path)
    report(status, _show(status), as_json=json)


def save_settings(client: LocalClient, changes: Mapping[str, object]) -> SettingsStatus:
    try:
        return client.call("change_settings", SettingsStatus, changes=changes)
    except NotRunning:
        if client.folder.role() is None:
            with client.folder.occupied("agent"):  # This makes the folder.
                pass
        return change_stopped(client.folder.path, changes)


def _saved_names(client: LocalClient) -> list[str]:
    """Clearing them all is also the way out of a file that cannot be read."""
    try:
        return list(read_saved(client.folder.path))
    except BadInput:
        with writing(path := client.folder.path / SETTINGS_FILE):
            path.replace(path.with_name(SETTINGS_FILE + DAMAGED_SUFFIX))
        return list(asdict(DEFAULTS))


def _show(status: SettingsStatus) -> str:
    rows = []
    for name, value in status.values.items():
        saved = _shown(status.saved.get(name, getattr(DEFAULTS, name)))
        source = "saved" if name in status.saved else "default"
        if name in status.overridden:
            source = f"a flag, for this run; {source}: {saved}"
        elif name in status.at_next_start:
            source = f"until the next start; then {saved}"
        rows.append((as_option(name), _shown(value), source))
    return table(("setting", "value", "from"), rows, "<<<")


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(value) if isinstance(value, list) else "none" if value is None else str(value)
