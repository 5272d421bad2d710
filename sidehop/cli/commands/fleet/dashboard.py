"""`sidehop dashboard`."""

import webbrowser

from coordinator.record.status_types import DashboardAccess
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Flag, Json
from sidehop.cli.output import report, table, warn
from sidehop.cli.output.qr import show_qr


def dashboard(*, open: Flag = False, qr: Flag = False, dir: Dir = None, json: Json = False) -> None:
    """Print the dashboard's address, its password, and a link that logs in once.

    Parameters
    ----------
    open
        Open the link in a browser.
    qr
        Draw the link as a QR code, for a phone. The coordinator needs --dashboard for that.
    """
    access = LocalClient(dir, "coordinator").call("dashboard", DashboardAccess)
    if qr:
        show_qr(access.link)
        if access.url.startswith("http:"):
            warn("only this machine can reach it; start the coordinator with --dashboard 0.0.0.0:7422")
    rows = [("password", access.password), ("or, for ten minutes", access.link)]
    report(access, table(("dashboard", access.url), rows, "<<"), as_json=json)
    if open and not webbrowser.open(access.link):
        warn("found no browser; open the link yourself")
