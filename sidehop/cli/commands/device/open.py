"""`sidehop open`."""

import os
import sys
import webbrowser

from sidehop.cli.local.client import LocalClient, NotRunning
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.output import report, warn


def open_page(*, dir: Dir = None, json: Json = False) -> None:
    """Open this device's page in a browser, and print its address. With --json, only print it.

    The address holds a secret, so keep it to yourself. It stays the same when the agent restarts.
    """
    client = LocalClient(dir, "agent")
    try:
        url = client.call("page", str)
    except NotRunning as error:
        if client.folder.belongs_to_service:
            raise
        raise NotRunning(
            f"no agent is running in {client.folder.path}; start it with {client.hint('setup')}"
        ) from error
    report({"url": url}, url, as_json=json)
    if not json:
        show_in_browser(url)


def show_in_browser(url: str) -> None:
    # With no desktop, Python would start a text browser, which cannot run the page.
    has_desktop = sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if not (has_desktop and webbrowser.open(url)):
        warn("found no browser; open the address yourself, on this device")
