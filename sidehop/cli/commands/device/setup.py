"""`sidehop setup`."""

import asyncio
import os
from contextlib import suppress
from typing import Any

from agent.adapters.membership import enrol, has_joined
from agent.status import AgentStatus
from protocol.errors import BadInput, JobFailed
from sidehop.cli.commands.device.open import show_in_browser
from sidehop.cli.commands.device.settings import save_settings
from sidehop.cli.local.client import LocalClient, NotRunning
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.options.agent import DEFAULTS, AgentOptions, Join, Label
from sidehop.cli.options.shared import Config, Dir, DryRun, Flag, Json
from sidehop.cli.output import report, report_files, warn
from sidehop.cli.settings.changing import checked
from sidehop.cli.settings.last_limits import note_older_agents_limits
from sidehop.cli.settings.saved import changed, read_saved
from sidehop.startup.login import check_is_own_login, entry_for, remove_from_login, start_at_login

_NETWORK_VARIABLES = ("https_proxy", "http_proxy", "all_proxy", "ssl_cert_file", "ssl_cert_dir")


def setup(
    *,
    join: Join = None,
    label: Label = None,
    options: AgentOptions = DEFAULTS,
    no_browser: Flag = False,
    undo: Flag = False,
    dry_run: DryRun = False,
    dir: Dir = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Join a fleet, save the options given, start the agent now and at each login, and open its page.

    It is safe to run again, as after an upgrade: that restarts the agent, and keeps the other settings.

    Parameters
    ----------
    no_browser
        Do not open the page. With --json it is not opened either.
    undo
        Stop the agent, and no longer start it at login. Its membership, settings and files stay.
    """
    folder = StateFolder.of(dir, "agent")
    folder.check_role("agent")
    client = LocalClient(folder.path, "agent")
    if undo:
        if join or label or options.given or dry_run:
            raise BadInput("--undo takes no option but --dir; leave the others out")
        _undo(client, as_json=json)
        return
    checked(folder.path, changed(read_saved(folder.path), options.given), {})
    entry = entry_for(folder.path)
    if dry_run:
        report_files(entry.contents(), as_json=json)
        return
    check_is_own_login()
    if folder.belongs_to_service or (not dir and StateFolder.of_service("agent")):
        raise BadInput(
            "an agent already runs here from boot; use it, or `sudo sidehop service uninstall` first"
        )
    if has_joined(folder.path):
        asyncio.run(enrol(folder.path, join))
        with suppress(NotRunning, JobFailed):
            note_older_agents_limits(folder.path, client.call("status", AgentStatus))
    else:
        with folder.occupied("agent"):
            asyncio.run(enrol(folder.path, join, label))
    if options.given:
        _save(client, options)
    status = start_at_login(entry)
    for remark in _remarks(status, entry.remark):
        warn(remark)
    hint = client.hint if dir else "`sidehop {}`".format
    url = LocalClient(folder.path, "agent").call("page", str)  # Its port has changed.
    text = (
        f"agent {status['id']} is running, and {entry.kind} starts it at each login\n"
        f"its page is {url}\n"
        f"{hint('open')} opens that again; {hint('setup --undo')} undoes this"
    )
    document = {"id": status["id"], "url": url, "started_by": entry.kind, "files": list(entry.contents())}
    report(document, text, as_json=json)
    if not (no_browser or json):
        show_in_browser(url)


def _save(client: LocalClient, options: AgentOptions) -> None:
    try:
        save_settings(client, options.given)
    except JobFailed:  # The agent of release 0.1.0 may still be running, and takes no settings.
        client.stop()
        save_settings(LocalClient(client.folder.path, "agent"), options.given)


def _remarks(status: dict[str, Any], of_entry: str | None) -> list[str]:
    remarks = [*status["problems"], *filter(None, [of_entry])]
    if names := [name for name, value in os.environ.items() if value and name.lower() in _NETWORK_VARIABLES]:
        remarks.append(
            f"a login may not have this terminal's {', '.join(names)}; set that for your whole session"
        )
    return remarks


def _undo(client: LocalClient, *, as_json: bool) -> None:
    removed = [str(entry.path) for entry in remove_from_login(client.folder.path)]
    text = "the agent was not set up to start at login"
    if removed:
        client.stop()
        text = f"the agent is stopped, and no longer starts at login; {client.folder.path} is kept"
    report({"removed": removed, "kept": [str(client.folder.path)]}, text, as_json=as_json)
