"""`sidehop demo`."""

import asyncio
import signal
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from emulator.scenario import Scenario
from protocol.errors import BadInput
from protocol.units import DAY_S
from sidehop.comparison import compare, policies_named, show_runs
from sidehop.demo.story import tell_story
from sidehop.options import Json
from sidehop.output import emit_json

_RIVALS = "uniform,static,paper,adaptive"


def demo(file: Path | None = None, /, *, json: Json = False) -> None:
    """Move a file through a relay with real processes on loopback, then compare policies on 100 nodes.

    Parameters
    ----------
    file
        The file to move. The default is 7 MB of made-up bytes.
    """
    if file and not (file.is_file() and file.stat().st_size):
        raise BadInput(f"{file} is not a file with something in it; give one, or leave it out")
    say = partial(print, file=sys.stderr if json else sys.stdout, flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the folder is cleared away then too.
    with TemporaryDirectory(prefix="sidehop-demo-") as folder:
        story = asyncio.run(tell_story(Path(folder), file, say))
    say("\nNow the same agent and coordinator on 100 emulated nodes: a campus, for eight days.")
    say("Each node has 20 slots and waits up to 48 hours. There are 1,000 contents, of known popularity.")
    runs = compare([Scenario(until_s=8 * DAY_S, known_demand=True)], policies_named(_RIVALS), [1])
    say(show_runs(runs))
    say("\nuniform spreads seeds evenly, static places them by demand, and paper adds relays.")
    say("adaptive, the default, goes by who meets whom, and keeps each copy while it is worth its slot.")
    say("Next: `sidehop emulate --help` for your own scenario, or the README for real devices.")
    if json:
        emit_json({**story, "runs": runs})
