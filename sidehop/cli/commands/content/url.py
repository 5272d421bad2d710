"""`sidehop url`."""

from protocol.errors import BadInput
from protocol.names import clean_name
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.output import report


def url(name: str = "", /, *, site: bool = False, dir: Dir = None, json: Json = False) -> None:
    """Print the address at which curl, a browser, a player, pip or apt on this device can read content.

    What is being read comes at once: from this device, from peers in range, or else from the origin.

    Parameters
    ----------
    name
        A file or a folder. The default is a page that lists everything.
    site
        Print the address of a web site that has this folder as its root. Without this, a browser takes the
        outermost folder that has an index.html.
    """
    if site and not name:
        raise BadInput("--site needs a folder; name the one that is the site's root")
    name = name and clean_name(name) + "/" * name.endswith("/")
    # An agent of release 0.1.0 that is still running knows no `site`.
    address = LocalClient(dir, "agent").call("url", str, name=name, **{"site": True} if site else {})
    report({"url": address}, address, as_json=json)
