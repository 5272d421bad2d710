"""`sidehop files`."""

import unicodedata
from itertools import islice

from msgspec.structs import replace

from coordinator.record.status_types import CoordinatorStatus, FilePage, FileStatus
from protocol.errors import check_range
from protocol.identity import DeviceId
from protocol.messages.from_coordinator import Entry
from protocol.units import show_count, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import All, Dir, Flag, Json, WholeOrNone
from sidehop.cli.output import report, table, warn
from sidehop.cli.output.shortening import MOST_ROWS, fold_under, group_name, rest_of

MOST_NAMES = 3
USUAL_LIMIT = 1000
MAX_LIMIT = 1_000_000


def files(
    prefix: str = "",
    /,
    *,
    limit: WholeOrNone = None,
    all: All = False,
    who: Flag = False,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Show for each file who has it, who still waits, and what it cost, in bytes and in copies of the file.

    A long list folds its folders.

    Parameters
    ----------
    prefix
        Only the names that start with this.
    limit
        List files singly, up to so many. With --json, 1000 by default.
    who
        Name every device, and not only the first few.
    """
    if limit is not None:
        check_range("limit", limit, 1, MAX_LIMIT)
    client, prefix = LocalClient(dir, "coordinator"), unicodedata.normalize("NFC", prefix)
    if not client.call("files", FilePage, prefix=prefix, most=0).is_recorded:
        warn("this coordinator keeps no records, so it does not count these; start it with --keep-records")
    elif silent := client.call("poll", int):
        warn(f"{show_count(silent, 'device')} did not answer, and may have more to report")
    if (all or json or limit) or len(
        entries := client.call("catalogue", list[Entry], prefix=prefix)
    ) <= MOST_ROWS:
        listed, more = _singly(client, prefix, limit or (MAX_LIMIT if all else USUAL_LIMIT))
        ending = ""
    else:
        (listed, ending), more = _folded(client, prefix, [entry.name for entry in entries]), 0
    labels = {one.id: one.label or one.id for one in client.call("status", CoordinatorStatus).devices}
    nothing = f"no name starts with {prefix!r}" if prefix else "nothing is published yet"
    text = _show(listed, labels, None if who else MOST_NAMES) + ending if listed else nothing
    report({"files": listed, "more": more, "labels": labels}, text, as_json=json)


def _singly(client: LocalClient, prefix: str, limit: int) -> tuple[list[FileStatus], int]:
    page = client.call("files", FilePage, prefix=prefix, most=limit)
    listed = list(page.files)
    while page.more and len(listed) < limit:
        page = client.call("files", FilePage, prefix=prefix, after=listed[-1].name, most=limit - len(listed))
        listed += page.files
    if page.more:
        warn(f"{show_count(page.more, 'more file')} not shown; give a longer prefix, or a higher --limit")
    return listed, page.more


def _folded(client: LocalClient, prefix: str, names: list[str]) -> tuple[list[FileStatus], str]:
    """The rows, and the lines that say what they leave out."""
    groups, listed = fold_under(prefix, names, MOST_ROWS), []
    for key, span in islice(groups.items(), MOST_ROWS):
        if key.endswith("/"):
            listed.append(replace(client.call("folder", FileStatus, prefix=key), name=group_name(key, span)))
        else:
            listed += client.call("files", FilePage, prefix=key, most=1).files
    total = (
        f"{show_count(len(names), 'file')} in all; give a folder or a longer prefix to look inside, or --all"
    )
    return listed, f"{rest_of(len(groups) - MOST_ROWS)}\n{total}"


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
