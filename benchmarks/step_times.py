"""The CPU time of each callback of the event loop. Run as a program, it is `sidehop` with them logged."""

import asyncio
import runpy
import sys
import time
from collections.abc import Callable

LOGGED = "long step, ms: "
LEAST_S = 0.01


def time_steps(note: Callable[[float], object]) -> None:
    """CPU time, so that other programs on the machine do not count. Garbage collection does."""
    run = asyncio.Handle._run

    def timed(handle: asyncio.Handle) -> None:
        began_s = time.thread_time()
        run(handle)
        if (took_s := time.thread_time() - began_s) > LEAST_S:
            note(took_s)

    asyncio.Handle._run = timed  # type: ignore[method-assign, assignment]


def longest_ms(log: str) -> str:
    steps_ms = [int(line.removeprefix(LOGGED)) for line in log.splitlines() if line.startswith(LOGGED)]
    return f"{max(steps_ms)} ms" if steps_ms else f"under {1000 * LEAST_S:.0f} ms"


if __name__ == "__main__":
    time_steps(lambda took_s: print(f"{LOGGED}{1000 * took_s:.0f}", file=sys.stderr, flush=True))
    runpy.run_module("sidehop", run_name="__main__")
