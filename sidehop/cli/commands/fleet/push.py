"""`sidehop push`, `pushes` and `unpush`."""

import unicodedata
from typing import Annotated

from cyclopts import Parameter

from coordinator.record.status_types import Push, PushState, PushStatus
from protocol.defaults import PATIENCE_S
from protocol.messages.from_coordinator import Entry
from protocol.units import parse_duration, show_duration
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json, parsed
from sidehop.cli.output import printable, report, table, warn

_STATES: dict[PushState, str] = {
    "takes": "takes it",
    "pending": "allows pushes, and has yet to hear of this one",
    "own": "has its owner's own subscription",
    "ended": "its owner has ended it",
    "full": "has too many subscriptions",
    "not-allowed": "does not allow pushes",
}


def push(
    prefix: str,
    /,
    *,
    wait: str = show_duration(PATIENCE_S),
    to: Annotated[list[str] | None, Parameter(negative="", consume_multiple=True)] = None,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Subscribe the devices that allow it to a prefix. Pushing a prefix again replaces its wait and devices.

    Parameters
    ----------
    prefix
        A published folder, or the start of some names. End a folder that is still to come with a slash.
    wait
        How long each file waits for peers.
    to
        Only these devices, by id or name. The default is all, with those that join later.
    """
    patience_s, client = parsed("wait", parse_duration, wait), LocalClient(dir, "coordinator")
    prefix = unicodedata.normalize("NFC", prefix)
    made = client.call("push", PushStatus, prefix=prefix, patience_s=patience_s, to=to or None)
    if not client.call("catalogue", list[Entry], prefix=made.prefix):
        warn(f"no name starts with {made.prefix!r} yet; the devices will get what is published there later")
    if all(device.state == "not-allowed" for device in made.devices):
        warn("no device allows it yet; an owner does so with `sidehop agent --accept-pushes FOLDER`")
    report(made, _show(made), as_json=json)


def pushes(*, dir: Dir = None, json: Json = False) -> None:
    """List the pushes, and which devices take each."""
    listed = LocalClient(dir, "coordinator").call("pushes", list[PushStatus])
    text = "\n\n".join(map(_show, listed)) or "no pushes; `sidehop push PREFIX` makes one"
    report({"pushes": listed}, text, as_json=json)


def unpush(prefix: str, /, *, dir: Dir = None, json: Json = False) -> None:
    """End a push. Files that have arrived stay, and its open requests are cancelled.

    Parameters
    ----------
    prefix
        As `sidehop pushes` lists it.
    """
    ended = LocalClient(dir, "coordinator").call("unpush", Push, prefix=unicodedata.normalize("NFC", prefix))
    report({"ended": ended.prefix}, printable(f"{ended.prefix!r} is no longer pushed"), as_json=json)


def _show(status: PushStatus) -> str:
    whom = "every device that allows it" if status.to_all else "chosen devices"
    heading = printable(
        f"{status.prefix!r} is pushed to {whom}, and waits {show_duration(status.patience_s)}"
    )
    rows = [
        (one.id, one.label, _STATES[one.state] + " (offline)" * (not one.online))
        for state in _STATES
        for one in status.devices
        if one.state == state
    ]
    return f"{heading}\n{table(('device', 'name', ''), rows, '<<<')}" if rows else heading
