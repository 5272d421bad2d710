"""Following long work: a live bar on a terminal, and a line for each change of stage elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn
from rich.table import Column

from agent.status import Obstacle
from protocol.errors import JobFailed
from protocol.units import show_size

POLL_S = 0.25
OUTAGE_LIMIT_S = 30.0

Show = Callable[[int, str, str], None]
"""Takes the bytes so far, the stage, and a detail that may change all the time."""


@contextmanager
def progress(size_bytes: int) -> Iterator[Show]:
    if not sys.stderr.isatty():
        shown = None

        def show_line(done_bytes: int, stage: str, detail: str) -> None:
            nonlocal shown
            # With no size known, a line each time that the bytes double.
            tenths = 10 * done_bytes // size_bytes if size_bytes else done_bytes.bit_length()
            if (stage, tenths) != shown:
                shown = stage, tenths
                done = (
                    f"{done_bytes / size_bytes:4.0%}"
                    if size_bytes
                    else show_size(done_bytes) * bool(done_bytes)
                )
                print(
                    f"{done:>4} {stage} {detail}".rstrip(),
                    file=sys.stderr,
                    flush=True,
                )

        yield show_line
        return
    # On a narrow terminal only the words give way.
    words = TextColumn("{task.description}", markup=False, table_column=Column(ratio=1, no_wrap=True))
    columns = BarColumn(16), DownloadColumn(table_column=Column(no_wrap=True)), words
    with Progress(*columns, console=Console(stderr=True), transient=True, expand=True) as bar:
        task = bar.add_task("", total=size_bytes or None)
        yield lambda done, stage, detail: bar.update(task, completed=done, description=f"{stage} {detail}")


def origin_stage(obstacle: Obstacle | None, remedy: str) -> str:
    """What the origin is doing. The agent never gives up on it, but a script must not hang for good."""
    if obstacle is None:
        return "fetching from the origin"
    if obstacle.for_s > OUTAGE_LIMIT_S:
        raise JobFailed(f"{obstacle.cause}; {remedy}")
    return f"{obstacle.cause}; trying again"


class PeerWait:
    """With no uplink, a command follows its job for as long as peers keep bringing some of it."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy
        self._done_bytes, self._moved_s = 0, time.monotonic()

    def stage(self, done_bytes: int, obstacle: Obstacle) -> str:
        if done_bytes != self._done_bytes:
            self._done_bytes, self._moved_s = done_bytes, time.monotonic()
        if min(obstacle.for_s, time.monotonic() - self._moved_s) > OUTAGE_LIMIT_S:
            raise JobFailed(f"{obstacle.cause}; {self._remedy}")
        return "no uplink, so waiting for peers"
