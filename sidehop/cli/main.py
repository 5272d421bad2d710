"""The command line: which commands there are, and how they end."""

import gc
import io
import logging
import os
import sys

from cyclopts import App, CycloptsError, Group
from cyclopts.config import Dict

from protocol import __version__
from protocol.errors import BadInput, SidehopError
from sidehop.cli.options.shared import SAME_SETTING
from sidehop.cli.output import emit_json, warn
from sidehop.cli.output.logs import PrintedWarnings

# A command's module is loaded only when it runs, so that an agent never loads numpy or the emulator.
_COMMANDS = {
    "Try it": {
        "demo": ("research.demo:demo", "Move a file through a relay, then compare policies on 100 nodes."),
        "emulate": ("research.emulate:emulate", "Run the real agents and coordinator on virtual radios."),
        "sweep": ("research.sweep:sweep", "Emulate a grid of options and seeds, in parallel."),
        "explain": ("research.explain:explain", "Tell one emulated request's story."),
        "plan": ("research.plan:plan", "Solve the storage problem: the seeds and relays for each content."),
        "reproduce": ("research.reproduce:reproduce", "Redraw the paper's figures."),
        "trace": ("research.trace:trace", "Look at a contact trace, or convert it."),
    },
    "Run a fleet": {
        "coordinator": ("fleet.coordinator:coordinator", "Run the coordinator until stopped."),
        "invite": ("fleet.members:invite", "Print a token that admits a device, or many."),
        "devices": ("fleet.members:devices", "List the devices, with their slots and health."),
        "device": ("fleet.members:device", "Name a device, or class it."),
        "revoke": ("fleet.members:revoke", "Shut a device out of the fleet."),
        "publish": ("fleet.publish:publish", "Add a file, a folder or a URL to the catalogue."),
        "withdraw": ("fleet.publish:withdraw", "Take content out of the catalogue and every store."),
        "push": ("fleet.push:push", "Subscribe the devices that allow it to a prefix."),
        "pushes": ("fleet.push:pushes", "List the pushes, and which devices take each."),
        "unpush": ("fleet.push:unpush", "End a push."),
        "files": ("fleet.files:files", "Show who has each file, and what it cost."),
        "dashboard": ("fleet.dashboard:dashboard", "Print the dashboard's address and a login link."),
        "trial": ("fleet.trial:trial", "Run synthetic requests, under a policy for each period."),
        "export": ("fleet.export:export", "Write the fleet's record as CSV, for analysis and replay."),
        "backup": ("fleet.backup:backup", "Save the coordinator in one file."),
        "restore": ("fleet.backup:restore", "Make a coordinator's folder from a backup."),
        "status": ("fleet.status:status", "Show an agent or a coordinator; exit 0 once it is ready."),
    },
    "On a device": {
        "setup": ("device.setup:setup", "Join a fleet, and run the agent now and at each login."),
        "agent": ("device.agent:agent", "Run the agent until stopped."),
        "settings": ("device.settings:settings", "Show the agent's settings, or save new ones."),
        "service": ("device.service:service", "Run the agent or the coordinator from boot, under systemd."),
        "open": ("device.open:open_page", "Open this device's page: browse, get, and set limits."),
        "doctor": ("device.doctor:doctor", "Check the radios, the network, the clock and the disk."),
        "peers": ("device.peers:peers", "Show who is heard, and whether each can be reached."),
        "catalogue": ("content.catalogue:catalogue", "List what is published."),
        "get": ("content.get:get", "Get a file or a folder: from peers, or in the end from the origin."),
        "requests": ("content.get:requests", "List open and recent requests."),
        "cancel": ("content.get:cancel", "Cancel a request."),
        "subscribe": ("content.subscribe:subscribe", "Get whatever is published under a prefix."),
        "unsubscribe": ("content.subscribe:unsubscribe", "End a subscription."),
        "subscriptions": ("content.subscribe:subscriptions", "List the subscriptions."),
        "url": ("content.url:url", "Print an address for curl, a browser or a player."),
        "pin": ("content.pin:pin", "Seed content here whatever the plan."),
        "unpin": ("content.pin:unpin", "Give a pin's storage back to the plan."),
        "pause": ("device.pause:pause", "Stop meeting peers, for a while or until resumed."),
        "resume": ("device.pause:resume", "End a pause."),
        "leave": ("device.leave:leave", "Leave the fleet, and erase this device's data."),
        "completion": ("device.completion:completion", "Print a script for completion in bash, zsh or fish."),
    },
}


def build_app() -> App:
    app = App(
        name="sidehop",
        help="Get content from the devices that you pass, instead of over a metered link.",
        version=__version__,
        print_error=False,
        exit_on_error=False,
    )
    for order, (title, commands) in enumerate(_COMMANDS.items()):
        group = Group(title, sort_key=order)
        for position, (name, (target, summary)) in enumerate(commands.items()):
            app.command(
                f"sidehop.cli.commands.{target}", name=name, help=summary, group=group, sort_key=position
            )
    return app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logging.lastResort = PrintedWarnings()
    gc.set_threshold(20_000)  # Loading and starting make many objects, and next to no garbage.
    code = run(sys.argv[1:])
    gc.freeze()  # Otherwise the exit would first walk all that an emulation has left.
    sys.exit(code)


def run(words: list[str]) -> int:
    try:
        code = _dispatch(words)
        sys.stdout.flush()
    except SidehopError as error:
        warn(str(error))
        if "--json" in words:
            emit_json({"error": str(error)})
        return 2 if isinstance(error, BadInput) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return code


def _dispatch(words: list[str]) -> int:
    app = build_app()
    try:
        command, bound, _ = app.parse_args(words)
        if path := bound.arguments.get("config") or bound.arguments.get("scenario"):
            # Imported only here, since its unpackers would slow every start.
            from sidehop.cli.options.settings_file import read_settings

            settings = read_settings(path, command)
            for typed, written in SAME_SETTING.items():
                if getattr(bound.arguments.get("options"), typed, None) is not None:
                    settings.pop(written, None)
            for name in reversed(app.parse_commands(words)[0]):
                settings = {name: settings}
            app.config = Dict(settings, source=str(path))
            command, bound, _ = app.parse_args(words)
    except CycloptsError as error:
        error.verbose = False
        raise BadInput(f"{' '.join(str(error).split())} See --help.") from error
    return command(*bound.args, **bound.kwargs) or 0
