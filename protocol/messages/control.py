"""What the control messages between an agent and its coordinator have in common.

Each is safe to repeat, and gives times as durations, so the two clocks need not agree.
Fields may be added at the end, with defaults; any other change needs new routes beside `/v1`.
A message's tag is its class name, or its `tag=`, and never changes.
"""

from typing import Annotated, Literal

from msgspec import Meta

from protocol.messages.report_entries import Missing as Missing
from protocol.messages.report_entries import (
    Record,
)
from protocol.units import DAY_S

MAX_PATIENCE_S = 366 * DAY_S

MAX_FRIENDS = 100

MAX_PREFIXES = 100
MAX_PUSHES = 50
MAX_OPEN_REQUESTS = 10_000
MAX_PAGES = 20_000

CLONE_REMEDY = "on all but one of them, run `sidehop leave --here-only`, and join with a new invite"

DeviceKind = Literal["person", "bus", "station", "access-point", "seed-only"]
Worth = Annotated[float, Meta(ge=0, le=1e15)]
"""The segments that a copy is expected to spare the origin."""
NEXT_TO_NOTHING = 1e-9
"""The worth of a seed that is better than an empty slot, and is not worth metered bytes."""
InventoryRequest = Literal["none", "changes", "all"]
PushAnswer = Literal["takes", "own", "ended", "full"]
"""Unless a device takes a push, its owner subscribes to those files, has ended it, or has left no room."""


class Message(Record, frozen=True, tag=True):
    """A control message. It begins with its tag."""
