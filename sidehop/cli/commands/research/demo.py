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

from coordinator.policies.names import policy_named
from emulator.sweeps.compare import compare
from protocol.errors import BadInput
from protocol.units import MINUTE_S
from sidehop.cli.options.shared import Flag, Json
from sidehop.cli.output import emit_json
from sidehop.cli.output.run_tables import PrintedProgress
from sidehop.demo import campus
from sidehop.demo.lecture import give_lecture
from sidehop.demo.story import tell_story
from sidehop.demo.town import Town


def demo(
    file: Path | None = None, /, *, dashboard: Flag = False, no_browser: Flag = False, json: Json = False
) -> None:
    """Share a lecture in a class and relay a file, with real processes; then compare policies.

    Parameters
    ----------
    file
        The file to move. The default is made-up bytes.
    dashboard
        After the relay alone, keep six agents running a trial, and open their dashboard. Ctrl-C ends it.
    no_browser
        Only print the dashboard's address.
    """
    if file and not (file.is_file() and file.stat().st_size):
        raise BadInput(f"{file} is not a file with something in it; give one, or leave it out")
    say = partial(print, file=sys.stderr if json else sys.stdout, flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the folder is cleared away then too.
    with TemporaryDirectory(prefix="sidehop-demo-") as folder:
        if dashboard:
            story = asyncio.run(tell_story(Path(folder), file, say))
            with suppress(KeyboardInterrupt):
                asyncio.run(_keep_running(Path(folder), say, opens_browser=not no_browser))
            if json:
                emit_json(story)
            return
        lecture = asyncio.run(give_lecture(Path(folder), file, say))
        say("")
        story = asyncio.run(tell_story(Path(folder), file, say))
    say(f"\n{campus.describe_feed()}")
    policies = [policy_named(name) for name in campus.POLICIES]
    runs = compare([campus.daily_feed()], policies, [campus.SEED], PrintedProgress())
    say(f"\n{campus.show_metered(runs)}")
    say("\nFor the paper's setting, in which the first placement is free, run `sidehop emulate`.")
    say("Next: `sidehop demo --dashboard`, `sidehop emulate --help`, or the README for real devices.")
    if json:
        emit_json({"lecture": lecture, **story, "runs": runs})


async def _keep_running(folder: Path, say: Callable[[str], None], *, opens_browser: bool) -> None:
    say("\nNow six agents in two circles of friends, who meet and part every few seconds.")
    async with Town(folder, ["ash", "birch", "cedar", "elm", "fir", "hazel"]) as town:
        await town.introduce()
        await town.start_trial([("adaptive", 2 * MINUTE_S), ("static", 2 * MINUTE_S)] * 5, every_s=2)
        access = await town.coordinator.call("dashboard")
        say("For twenty minutes they request made-up files, under two policies in turn. Ctrl-C ends it.")
        say(f"The dashboard is {access['link']}")  # Nothing follows either, since people copy them.
        say(f"Its password is {access['password']}")
        if opens_browser:
            # In a thread, since a browser in the terminal would hold up the gates.
            threading.Thread(target=webbrowser.open, args=[access["link"]], daemon=True).start()
        await town.mingle()
