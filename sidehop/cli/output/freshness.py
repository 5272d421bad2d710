"""Saying how old an offline device's knowledge is."""

from agent.status import Freshness
from sidehop.cli.local.client import LocalClient
from sidehop.cli.output import warn


def tell_freshness(client: LocalClient) -> Freshness:
    freshness = client.call("freshness", Freshness) if client.role == "agent" else Freshness(True, 0.0)
    if remark := freshness.remark():
        warn(remark)
    return freshness
