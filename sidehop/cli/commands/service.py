"""`sidehop service install` and `uninstall`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from protocol.errors import BadInput
from sidehop.cli.local.state_folder import SERVICE_FOLDER
from sidehop.cli.options.agent import DEFAULTS, AgentOptions, Join, Label
from sidehop.cli.options.shared import Config, Flag, Json
from sidehop.cli.output import report, warn
from sidehop.systemd import install as systemd
from sidehop.systemd.files import DOWNLOADS, service_files

service = App(name="service", help="Run the agent from boot, as a systemd service.")


@service.command
def install(
    *,
    join: Join = None,
    label: Label = None,
    options: AgentOptions = DEFAULTS,
    dry_run: Annotated[
        Flag, Parameter(help="Print the files that it would write, and change nothing.")
    ] = False,
    config: Config = None,
    json: Json = False,
) -> None:
    """Install and start the agent as a hardened service, under a user of its own.

    It takes the agent's options. To change them, run it again with all that you want.
    """
    if folder := options.settings().push_folder:
        if (downloads := DOWNLOADS.resolve()) not in Path(folder).parents:
            raise BadInput(
                f"--accept-pushes: the service needs a folder of its own below {downloads}, "
                f"as it can write nowhere else; choose one such as {downloads / 'pushed'}"
            )
        options = replace(options, accept_pushes=folder)
    options.network()
    contents = service_files(sys.executable, options.words(), changes_networks=options.direct != "none")
    if dry_run:
        text = "\n".join(f"==> {path} <==\n{content}" for path, content in contents.items())
        report({"files": {str(path): content for path, content in contents.items()}}, text, as_json=json)
        return
    systemd.check_may_install()
    agent = systemd.install(contents, join, label)
    for problem in agent.problems:
        warn(problem)
    text = (
        f"agent {agent.id} is running, and starts at each boot\n"
        f"check it with `sudo sidehop doctor`; `sudo sidehop get NAME -o {DOWNLOADS}` fetches a file"
    )
    report({"id": agent.id, "files": list(map(str, contents))}, text, as_json=json)


@service.command
def uninstall(*, json: Json = False) -> None:
    """Stop and remove the service. Its state folder and downloads are kept."""
    systemd.check_may_install()
    systemd.uninstall()
    kept = [str(SERVICE_FOLDER), str(DOWNLOADS)]
    report({"kept": kept}, f"the service is removed; {' and '.join(kept)} are kept", as_json=json)
