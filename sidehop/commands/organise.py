"""`sidehop invite`, `publish` and `revoke`."""

import os
import re
import sys
from types import NoneType

from coordinator.views import Published
from protocol.address import Address
from protocol.errors import BadInput
from protocol.invite import Invite
from protocol.units import parse_duration, show_count, show_duration, show_size
from sidehop.local_client import LocalClient
from sidehop.options import Dir, Json, parsed
from sidehop.output import report, warn


def invite(*, expires: str = "7d", address: str | None = None, dir: Dir = None, json: Json = False) -> None:
    """Print a token that admits one device.

    Parameters
    ----------
    expires
        How long it can be used for.
    address
        The HOST:PORT at which that device reaches the coordinator, if not where it listens.
    """
    valid_s = parsed("expires", parse_duration, expires)
    if address is not None:
        parsed("address", Address.parse, address)
    token = LocalClient(dir, "coordinator").call("invite", str, valid_s=valid_s, address=address)
    coordinator = str(Invite.parse(token).coordinator)
    if sys.stderr.isatty():
        warn(
            f"within {show_duration(valid_s)}, give this to `sidehop agent --join` on one device. "
            f"It will call {coordinator}; --address changes that."
        )
    report({"token": token, "coordinator": coordinator, "expires_s": valid_s}, token, as_json=json)


def publish(
    source: str, /, *, name: str | None = None, hint: float | None = None, dir: Dir = None, json: Json = False
) -> None:
    """Add a file, a folder or a URL to the catalogue. Publishing a name again makes a new version of it.

    Parameters
    ----------
    source
        A path, or an http or https URL.
    name
        What subscribers ask for. The default is the file's or folder's own name.
    hint
        The requests per day that you expect for each file. The plan starts from this, and then learns.
    """
    if hint is not None and not 0 <= hint <= 1e9:
        raise BadInput(f"--hint cannot be {hint}; give requests per day, from 0 up")
    client = LocalClient(dir, "coordinator")
    if re.match("https?://", source, re.IGNORECASE):
        published = client.call("publish_url", Published, source=source, name=name, hint=hint)
    elif not source or re.match(r"\w\w+://", source):
        raise BadInput(f"cannot publish {source!r}; give a path, or an http or https URL")
    else:
        path = os.path.abspath(source)  # noqa: PTH100 (a link keeps its own name, and `..` gets one)
        published = client.call("publish_path", Published, source=path, name=name, hint=hint)
    for note in published.notes:
        warn(note)
    files = published.files
    size, segments = sum(file.size_bytes for file in files), sum(file.segments for file in files)
    what = (
        f"version {files[0].version}" if files[0].name == published.name else show_count(len(files), "file")
    )
    text = f"published {published.name}: {what}, {show_size(size)} in {show_count(segments, 'segment')}"
    report(published, text, as_json=json)


def revoke(device: str, /, *, dir: Dir = None, json: Json = False) -> None:
    """Shut a device out of the fleet, for good.

    Parameters
    ----------
    device
        Its id, as `sidehop status` lists it.
    """
    LocalClient(dir, "coordinator").call("revoke", NoneType, device=device)
    report({"revoked": device}, f"device {device} is revoked", as_json=json)
