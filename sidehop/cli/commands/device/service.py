"""`sidehop service install` and `uninstall`."""

import sys
from pathlib import Path

from cyclopts import App

from protocol.errors import BadInput
from sidehop.cli.options.agent import DEFAULTS, AgentOptions, Join, Label
from sidehop.cli.options.coordinator import DEFAULTS as COORDINATOR_DEFAULTS
from sidehop.cli.options.coordinator import CoordinatorOptions
from sidehop.cli.options.shared import Config, DryRun, Json, as_words, changed_options
from sidehop.cli.output import report, report_files, warn
from sidehop.startup import service as systemd
from sidehop.startup.service_files import AGENT, COORDINATOR, DOWNLOADS, agent_files, coordinator_files

service = App(name="service", help="Run the agent or the coordinator from boot, under systemd.")
service.command(installing := App(name="install"))
service.command(uninstalling := App(name="uninstall"))


@installing.default
def install(
    *,
    join: Join = None,
    label: Label = None,
    options: AgentOptions = DEFAULTS,
    dry_run: DryRun = False,
    config: Config = None,
    json: Json = False,
) -> None:
    """Install and start the agent as a hardened service, under a user of its own.

    It takes the agent's options. To change them, run it again with all that you want.
    """
    given = dict(options.given)  # One that is given its default must still override a saved setting.
    if folder := options.settings().push_folder:
        if (downloads := DOWNLOADS.resolve()) not in Path(folder).parents:
            raise BadInput(
                f"--accept-pushes: the service needs a folder of its own below {downloads}, "
                f"as it can write nowhere else; choose one such as {downloads / 'pushed'}"
            )
        given["accept_pushes"] = folder
    options.network()
    contents = agent_files(sys.executable, as_words(given), changes_networks=options.direct != "none")
    if dry_run:
        report_files(contents, as_json=json)
        return
    systemd.check_may_install()
    agent = systemd.install(AGENT, contents, join, label)
    for problem in agent["problems"]:
        warn(problem)
    text = (
        f"agent {agent['id']} is running, and starts at each boot\n"
        f"check it with `sudo sidehop doctor`; `sudo sidehop get NAME -o {DOWNLOADS}` fetches a file"
    )
    report({"id": agent["id"], "files": list(map(str, contents))}, text, as_json=json)


@installing.command(name="coordinator")
def install_coordinator(
    *,
    options: CoordinatorOptions = COORDINATOR_DEFAULTS,
    dry_run: DryRun = False,
    config: Config = None,
    json: Json = False,
) -> None:
    """Install and start the coordinator in the same way, beside an agent's service or without one.

    It takes the coordinator's options. To change them, run it again with all that you want.
    """
    options.settings()
    options.addresses()
    contents = coordinator_files(sys.executable, as_words(changed_options(options)))
    if dry_run:
        report_files(contents, as_json=json)
        return
    systemd.check_may_install()
    listen = systemd.install(COORDINATOR, contents)["listen"]
    text = (
        f"the coordinator listens on {listen}, and starts at each boot\n"
        f"`sudo sidehop invite` admits a device; it can publish what the user {COORDINATOR.user} may read"
    )
    report({"listen": listen, "files": list(map(str, contents))}, text, as_json=json)


@uninstalling.default
def uninstall(*, json: Json = False) -> None:
    """Stop and remove the agent's service. Its state folder and downloads are kept."""
    systemd.check_may_install()
    systemd.uninstall(AGENT)
    kept = [str(AGENT.folder), str(DOWNLOADS)]
    report({"kept": kept}, f"the service is removed; {' and '.join(kept)} are kept", as_json=json)


@uninstalling.command(name="coordinator")
def uninstall_coordinator(*, json: Json = False) -> None:
    """Stop and remove the coordinator's service. Its state folder is kept."""
    systemd.check_may_install()
    systemd.uninstall(COORDINATOR)
    report(
        {"kept": [str(COORDINATOR.folder)]},
        f"the service is removed; {COORDINATOR.folder} is kept",
        as_json=json,
    )
