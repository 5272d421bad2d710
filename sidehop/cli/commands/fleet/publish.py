"""`sidehop publish` and `withdraw`."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated

from cyclopts import Parameter

from coordinator.record.status_types import Progress, Published, Withdrawal
from protocol.errors import BadInput, SidehopError
from protocol.units import show_count, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Flag, Json
from sidehop.cli.output import emit_json, printable, report, warn
from sidehop.cli.output.progress import POLL_S, progress

Patterns = Annotated[list[str] | None, Parameter(negative="")]

_MOST_LISTED = 20
_QUIET_S = 2.0


def publish(
    source: str,
    /,
    *,
    name: str | None = None,
    hint: float | None = None,
    exclude: Patterns = None,
    allow: Patterns = None,
    mirror: Flag = False,
    copy: Flag = False,
    dry_run: Flag = False,
    dir: Dir = None,
    json: Json = False,
) -> int:
    """Add a file, a folder or a URL to the catalogue. Publishing a name again makes a new version of it.

    Parameters
    ----------
    source
        A path, or an http or https URL.
    name
        What subscribers ask for. The default is the file's or folder's own name.
    hint
        The requests per day that you expect for each file. The plan starts from this, and then learns.
    exclude
        Leave out of a folder what matches this pattern, written as in .gitignore. It can be repeated.
    allow
        Publish what matches this pattern although it is usually left out, like .env or .git. It can be
        repeated.
    mirror
        Also withdraw what is published under this name and is no longer in the folder.
    copy
        Have the coordinator keep and serve a copy of a URL, for one that will expire.
    dry_run
        Change nothing, and list what would be new, changed, unchanged, left out and withdrawn.
    """
    if hint is not None and not 0 <= hint <= 1e9:
        raise BadInput(f"--hint cannot be {hint}; give requests per day, from 0 up")
    client = LocalClient(dir, "coordinator")
    options: dict[str, object]
    if re.match("https?://", source, re.IGNORECASE):
        if exclude or allow or mirror:
            raise BadInput("--exclude, --allow and --mirror are for a folder; leave them out for a URL")
        operation, options = "publish_url", {"copy": copy}
    elif not source or re.match(r"\w\w+://", source):
        raise BadInput(f"cannot publish {source!r}; give a path, or an http or https URL")
    else:
        source = os.path.abspath(source)  # noqa: PTH100 (a link keeps its own name, and `..` gets one)
        operation, options = "publish_path", {"exclude": exclude, "allow": allow, "mirror": mirror}
    # Only those that are given, which a coordinator that has not been restarted since an upgrade can take.
    given = {option: value for option, value in (options | {"dry_run": dry_run}).items() if value}
    try:
        with _showing_progress(LocalClient(dir, "coordinator"), source):
            published = client.call(operation, Published, source=source, name=name, hint=hint, **given)
    except KeyboardInterrupt:
        goes_on = (
            f"the coordinator goes on publishing; {client.hint('catalogue')} lists it once it is done, "
            f"and {client.hint('withdraw NAME')} stops it and takes it out"
        )
        return _interrupted(client, None if dry_run else goes_on, as_json=json)
    for note in published.notes:
        warn(note)
    report(published, "\n".join([*_changes(published), _summary(published)]), as_json=json)
    return 0


@contextmanager
def _showing_progress(client: LocalClient, source: str) -> Iterator[None]:
    """On standard error, once the work has turned out to be long."""
    ended = threading.Event()

    def follow() -> None:
        # An older coordinator does not tell, and one that has stopped is reported by the call itself.
        with suppress(SidehopError), ExitStack() as bar:
            show, size_bytes = None, None
            while not ended.wait(POLL_S if show else _QUIET_S):
                for now in client.call("publishing", list[Progress], source=source)[:1]:
                    if not show or now.size_bytes != size_bytes:
                        bar.close()
                        show, size_bytes = bar.enter_context(progress(now.size_bytes)), now.size_bytes
                    files = f"({now.done_files:,} of {now.files:,} files)" if now.files > 1 else ""
                    show(now.done_bytes, now.stage, files)

    (thread := threading.Thread(target=follow, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join(_QUIET_S)


def _changes(published: Published) -> list[str]:
    groups = {
        "new": published.new,
        "changed": published.changed,
        "unchanged": published.unchanged,
        "left out": [f"{one.path}: {one.cause}" for one in published.left_out],
        "withdrawn": published.withdrawn,
    }
    lines = []
    for label, names in groups.items() if published.dry_run else [("withdrawn", published.withdrawn)]:
        # What would be published or withdrawn is what a dry run is read for, so it is never cut short.
        is_whole = published.dry_run and label not in ("unchanged", "left out")
        shown = names if is_whole else names[:_MOST_LISTED]
        lines += [f"{label:<9}  {printable(name)}" for name in shown]
        if len(names) > len(shown):
            lines.append(f"{label:<9}  and {len(names) - len(shown):,} more, which --json lists")
    return lines


def _summary(published: Published) -> str:
    files = published.files
    size, segments = sum(file.size_bytes for file in files), sum(file.segments for file in files)
    is_file = files[0].name == published.name
    what = f"version {files[0].version}" if is_file else show_count(len(files), "file")
    if not is_file and (published.changed or published.unchanged or published.withdrawn):
        new, changed, unchanged = map(len, (published.new, published.changed, published.unchanged))
        what += f" ({new:,} new, {changed:,} changed, {unchanged:,} unchanged)"
    text = f"{published.name}: {what}, {show_size(size)} in {show_count(segments, 'segment')}"
    if published.withdrawn:
        verb = "withdraw" if published.dry_run else "withdrew"
        text += f", and {verb} {show_count(len(published.withdrawn), 'file')}"
    return f"would publish {text}; nothing has been changed" if published.dry_run else f"published {text}"


def _interrupted(client: LocalClient, goes_on: str | None, *, as_json: bool) -> int:
    """Ctrl-C ends only the waiting, unless the coordinator was still starting and has not been asked."""
    was_asked = client.folder.control_file.exists()
    warn(
        text := f"interrupted, but {goes_on}" if goes_on and was_asked else "interrupted; nothing is changed"
    )
    if as_json:
        emit_json({"error": text})
    return 130


def withdraw(name: str, /, *, dir: Dir = None, json: Json = False) -> int:
    """Take content out of the catalogue, and every version of it out of every store. Downloaded files stay.

    Parameters
    ----------
    name
        A file or a folder, as `sidehop catalogue` lists it.
    """
    client = LocalClient(dir, "coordinator")
    try:
        done = client.call("withdraw", Withdrawal, name=name)
    except KeyboardInterrupt:
        goes_on = f"the coordinator goes on withdrawing; {client.hint('catalogue')} shows when it is done"
        return _interrupted(client, goes_on, as_json=json)
    pending = f"; {show_count(done.devices_pending, 'device')} will hear of it on connecting" * bool(
        done.devices_pending
    )
    text = (
        f"withdrew {show_count(len(done.names), 'file')}{pending}" if done.names else "stopped publishing it"
    )
    report(done, text, as_json=json)
    return 0
