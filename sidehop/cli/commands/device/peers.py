"""`sidehop peers`."""

import sys
import time
from contextlib import suppress
from typing import Annotated

from cyclopts import Parameter
from rich.live import Live
from rich.text import Text

from agent.radio.status import PeerStatus
from agent.status import AgentStatus
from protocol.units import show_duration
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Flag, Json
from sidehop.cli.output import report, table

REFRESH_S = 1.0


def peers(
    *,
    once: Annotated[Flag, Parameter(help="Print the list once, even on a terminal.")] = False,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Show who is heard, and whether each can be reached. On a terminal the list is live until Ctrl-C."""
    client = LocalClient(dir, "agent")

    def look() -> tuple[list[PeerStatus], str]:
        found = client.call("peers", list[PeerStatus])
        return found, show_peers(found, client.call("status", AgentStatus))

    found, text = look()
    if once or json or not sys.stdout.isatty():
        report({"peers": found}, text, as_json=json)
        return
    with suppress(KeyboardInterrupt), Live(auto_refresh=False) as live:
        while True:
            live.update(Text(text), refresh=True)
            time.sleep(REFRESH_S)
            text = look()[1]


def show_peers(found: list[PeerStatus], agent: AgentStatus) -> str:
    rows = [
        (
            peer.id,
            "" if peer.rssi_dbm is None else f"{peer.rssi_dbm} dBm",
            "on the network" if peer.heard_ago_s is None else f"{show_duration(peer.heard_ago_s)} ago",
            f"{peer.reachable}: {peer.how}",
        )
        for peer in found
    ]
    listing = table(("peer", "signal", "heard", "reachable"), rows, "<><<") if rows else "nobody is in range"
    notes = [f"cannot reach --peer {peer}: {why}" for peer, why in agent.unanswered_peers.items()]
    notes += agent.radio.problems if agent.radio else ["Bluetooth is not in this agent's --discovery"]
    return "\n".join([listing, *(f"note: {note}" for note in notes)])
