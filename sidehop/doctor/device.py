"""Checks of the port, the coordinator, the clock and the disk."""

import asyncio
import os
import shutil
import socket
import sys
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path

import aiohttp

from agent.adapters.membership import enrol
from machine.network.client import LINK_ERRORS, link_fault
from machine.network.session import web_session
from machine.network.web import cannot_listen
from protocol.address import Address
from protocol.errors import BadInput
from protocol.identity import ANY_DEVICE_NAME, COORDINATOR_NAME
from protocol.units import MINUTE_S, show_duration, show_size
from sidehop.doctor import Check

ANSWER_S = 10.0
CLOCK_SLACK_S = 5 * MINUTE_S
DISK_SLACK_BYTES = 100_000_000
_EARLIEST_S = 1_790_000_000
"""In September 2026, before sidehop was written."""
_SET_CLOCK = "switch on network time (`sudo timedatectl set-ntp true`); only https origins and logs need it"


def check_port(listen: Address) -> Check:
    try:
        with socket.socket(socket.AF_INET6 if ":" in listen.host else socket.AF_INET) as probe:
            if sys.platform != "win32":
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(listen)
    except OSError as error:
        return Check.failed("port", cannot_listen(listen, error))
    return Check("port", True, f"{listen} is free")


async def check_listener(folder: Path, listen: Address) -> Check:
    """Shake hands with the running agent as a peer would. A bare connection would prove little."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen.host, listen.host)
    try:
        context = (await enrol(folder, None)).credentials.client_context()
        async with asyncio.timeout(ANSWER_S):
            transport, _ = await asyncio.get_running_loop().create_connection(
                asyncio.Protocol, host, listen.port, ssl=context, server_hostname=ANY_DEVICE_NAME
            )
    except BadInput as error:
        return Check.failed("port", error)
    except OSError as error:
        found = f"the agent does not answer on {listen}: {link_fault(error)}"
        return Check("port", False, found, "restart the agent, and let that port through any firewall")
    transport.abort()
    return Check("port", True, f"the agent listens on {listen}")


async def check_coordinator(folder: Path) -> tuple[Check, float | None]:
    """The check of the coordinator, and its time if it answers."""
    name = "coordinator"
    try:
        membership = await enrol(folder, None)
        context = membership.credentials.client_context()
    except BadInput as error:
        return Check.failed(name, error), None
    # No segment has this digest. A member is told so, and anyone else is turned away.
    url = f"https://{membership.coordinator}/v1/segments/{'0' * 64}"
    try:
        async with (
            web_session(timeout=aiohttp.ClientTimeout(total=ANSWER_S)) as session,
            session.get(url, ssl=context, server_hostname=COORDINATOR_NAME) as response,
        ):
            its_time_s = parsedate_to_datetime(response.headers["Date"]).timestamp()
    except LINK_ERRORS as error:
        found = f"cannot reach {membership.coordinator}: {link_fault(error)}"
        return Check(name, False, found, "check that it runs, and that this device has an uplink"), None
    if response.status == 403:
        return Check(
            name, False, "it has revoked this device", "join with a new invite, in an empty --dir"
        ), its_time_s
    return Check(name, True, f"{membership.coordinator} knows this device as {membership.device}"), its_time_s


def check_clock(coordinator_time_s: float | None) -> Check:
    now_s = time.time()
    if now_s < _EARLIEST_S:
        return Check("clock", False, f"it says {time.strftime('%Y-%m-%d', time.gmtime(now_s))}", _SET_CLOCK)
    if coordinator_time_s is None:
        return Check("clock", True, "the date is plausible")
    ahead_s = now_s - coordinator_time_s
    if abs(ahead_s) > CLOCK_SLACK_S:
        found = f"{show_duration(abs(ahead_s))} {'ahead of' if ahead_s > 0 else 'behind'} the coordinator's"
        return Check("clock", False, found, _SET_CLOCK)
    return Check("clock", True, "it agrees with the coordinator's")


def check_disk(folder: Path, quota_bytes: int) -> Check:
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        return Check(
            "disk", False, f"cannot write in {nearest}", "choose another --dir, or fix its permissions"
        )
    held_bytes = 0
    with suppress(OSError):
        held_bytes = sum(file.stat().st_size for file in (folder / "segments").iterdir())
    free_bytes, growth_bytes = shutil.disk_usage(nearest).free, max(0, quota_bytes - held_bytes)
    found = f"{show_size(free_bytes)} free, and the store may grow by {show_size(growth_bytes)}"
    if free_bytes < growth_bytes + DISK_SLACK_BYTES:
        return Check("disk", False, found, "free some space, or lower --storage")
    return Check("disk", True, found)
