"""`sidehop pause` and `resume`."""

from types import NoneType

from protocol.errors import BadInput
from protocol.units import parse_duration, show_duration
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.output import report


def pause(duration: str | None = None, /, *, dir: Dir = None, json: Json = False) -> None:
    """Stop meeting peers. Your own requests still come from the origin when their patience ends.

    Parameters
    ----------
    duration
        Such as 2h. The default is until `sidehop resume`, across restarts.
    """
    for_s, client = None if duration is None else parse_duration(duration), LocalClient(dir, "agent")
    if for_s == 0:
        raise BadInput("a pause cannot last 0s; give a time such as 2h, or none")
    client.call("pause", NoneType, for_s=for_s)
    until = f"for {show_duration(for_s)}" if for_s else f"until {client.hint('resume')}"
    report({"paused": True, "for_s": for_s}, f"paused {until}", as_json=json)


def resume(*, dir: Dir = None, json: Json = False) -> None:
    """End a pause."""
    LocalClient(dir, "agent").call("pause", NoneType, for_s=0)
    report({"paused": False}, "resumed", as_json=json)
