"""`sidehop files`."""

import unicodedata

from coordinator.record.status_types import CoordinatorStatus, FilePage, FileStatus
from protocol.errors import check_range
from protocol.identity import DeviceId
from protocol.units import show_count, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Flag, Json, Whole
from sidehop.cli.output import report, table, warn

MOST_NAMES = 3


def files(
    prefix: str = "", /, *, limit: Whole = 1000, who: Flag = False, dir: Dir = None, json: Json = False
) -> None:
    """Show for each file who has it, who still waits, and what it cost, in bytes and in copies of the file.

    Parameters
    ----------
    prefix
        Only the names that start with this.
    limit
        The most files to show.
    who
        Name every device, and not only the first few.
    """
    check_range("limit", limit, 1, 1_000_000)
    client, prefix = LocalClient(dir, "coordinator"), unicodedata.normalize("NFC", prefix)
    if not client.call("files", FilePage, prefix=prefix, most=0).is_recorded:
        warn("this coordinator keeps no records, so it does not count these; start it with --keep-records")
    elif silent := client.call("poll", int):
        warn(f"{show_count(silent, 'device')} did not answer, and may have more to report")
    page = client.call("files", FilePage, prefix=prefix, most=limit)
    listed = list(page.files)
    while page.more and len(listed) < limit:
        page = client.call("files", FilePage, prefix=prefix, after=listed[-1].name, most=limit - len(listed))
        listed += page.files
    if page.more:
        warn(f"{show_count(page.more, 'more file')} not shown; give a longer prefix, or a higher --limit")
    labels = {one.id: one.label or one.id for one in client.call("status", CoordinatorStatus).devices}
    nothing = f"no name starts with {prefix!r}" if prefix else "nothing is published yet"
    text = _show(listed, labels, None if who else MOST_NAMES) if listed else nothing
    report({"files": listed, "more": page.more, "labels": labels}, text, as_json=json)


def _show(listed: list[FileStatus], labels: dict[DeviceId, str], most_names: int | None) -> str:
    def named(devices: list[DeviceId]) -> str:
        names = sorted(labels.get(device, device) for device in devices)[:most_names]
        rest = len(devices) - len(names)
        return ", ".join(names) + f" and {rest} more" * bool(rest) or "-"

    def cost(size_bytes: int, copies: float) -> str:
        return f"{show_size(size_bytes)} ({copies:.1f}x)" if size_bytes else "-"

    rows = [
        (
            *(one.name, show_size(one.size_bytes), cost(one.peer_bytes, one.peer_copies)),
            *(cost(one.metered_bytes, one.metered_copies), cost(one.free_bytes, one.free_copies)),
            *map(named, (one.received_by, one.waiting, one.stored_by)),
        )
        for one in listed
    ]
    header = "name", "size", "from peers", "metered", "free", "received by", "waiting", "stored by"
    return table(header, rows, "<>>>><<<")
