"""`sidehop demo`."""

import asyncio
import signal
import sys
import threading
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from emulator.scenario.scenario import Scenario
from emulator.sweeps.compare import compare
from protocol.errors import BadInput
from protocol.units import DAY_S, HOUR_S, MINUTE_S
from sidehop.cli.options.scenario import DEFAULTS
from sidehop.cli.options.shared import Flag, Json
from sidehop.cli.output import emit_json
from sidehop.cli.output.run_tables import PrintedProgress, show_runs
from sidehop.demo.story import tell_story
from sidehop.demo.town import Town


def demo(file: Path | None = None, /, *, dashboard: Flag = False, json: Json = False) -> None:
    """Move a file through a relay with real processes on loopback, then compare policies on 100 nodes.

    Parameters
    ----------
    file
        The file to move. The default is 7 MB of made-up bytes.
    dashboard
        After the file has moved, keep six agents running a trial, and open their dashboard. Ctrl-C ends it.
    """
    if file and not (file.is_file() and file.stat().st_size):
        raise BadInput(f"{file} is not a file with something in it; give one, or leave it out")
    say = partial(print, file=sys.stderr if json else sys.stdout, flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the folder is cleared away then too.
    with TemporaryDirectory(prefix="sidehop-demo-") as folder:
        story = asyncio.run(tell_story(Path(folder), file, say))
        if dashboard:
            with suppress(KeyboardInterrupt):
                asyncio.run(_keep_running(Path(folder), say))
            if json:
                emit_json(story)
            return
    campus = Scenario(until_s=8 * DAY_S, known_demand=True)
    nodes, slots, hours = campus.place.nodes, campus.slots, campus.patience_s / HOUR_S
    say(f"\nNow the same agent and coordinator on {nodes} emulated nodes: a campus, for eight days.")
    say(
        f"Each node has {slots} slots and waits up to {hours:g} hours. "
        f"There are {campus.contents:,} contents, of known popularity."
    )
    runs = compare([campus], DEFAULTS.policies(), DEFAULTS.seeds(), PrintedProgress())
    say(show_runs(runs))
    say("\nuniform spreads seeds evenly, static places them by demand, and paper adds relays.")
    say("adaptive, the default, goes by who meets whom, and keeps each copy while it is worth its slot.")
    say("Next: `sidehop demo --dashboard`, `sidehop emulate --help`, or the README for real devices.")
    if json:
        emit_json({**story, "runs": runs})


async def _keep_running(folder: Path, say: Callable[[str], None]) -> None:
    say("\nNow six agents in two circles of friends, who meet and part every few seconds.")
    async with Town(folder, ["ash", "birch", "cedar", "elm", "fir", "hazel"]) as town:
        await town.start_trial([("adaptive", 2 * MINUTE_S), ("static", 2 * MINUTE_S)] * 5, every_s=4)
        access = await town.coordinator.call("dashboard")
        say("For twenty minutes they request made-up files, under two policies in turn. Ctrl-C ends it.")
        say(f"The dashboard is {access['link']}, and its password {access['password']}")
        # In a thread, since a browser in the terminal would hold up the gates.
        threading.Thread(target=webbrowser.open, args=[access["link"]], daemon=True).start()
        await town.mingle()
