"""`sidehop url`."""

from protocol.names import clean_name
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.output import report


def url(name: str = "", /, *, dir: Dir = None, json: Json = False) -> None:
    """Print the address at which curl, a browser or a player on this device can read content.

    What is being read comes at once: from this device, from peers in range, or else from the origin.

    Parameters
    ----------
    name
        A file or a folder. The default is a page that lists everything.
    """
    address = LocalClient(dir, "agent").call("url", str, name=name and clean_name(name))
    report({"url": address}, address, as_json=json)
