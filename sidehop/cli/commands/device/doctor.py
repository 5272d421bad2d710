"""`sidehop doctor`."""

import asyncio
from pathlib import Path

from agent.radio.settings import Direct
from agent.status import AgentStatus
from agent.uplink.control_link import CLONED
from protocol.address import Address
from protocol.units import parse_size
from sidehop.cli.local.client import LocalClient, NotRunning
from sidehop.cli.options.agent import AgentOptions
from sidehop.cli.options.shared import Dir, Json, parsed
from sidehop.cli.output import report, table
from sidehop.cli.settings.saved import read_saved
from sidehop.doctor import Check
from sidehop.doctor.bluetooth import check_bluetooth
from sidehop.doctor.device import check_clock, check_coordinator, check_disk, check_listener, check_port
from sidehop.doctor.wifi import check_wifi


def doctor(
    *,
    dir: Dir = None,
    storage: str | None = None,
    listen: str | None = None,
    direct: Direct | None = None,
    wifi_interface: str | None = None,
    bluetooth_adapter: str | None = None,
    json: Json = False,
) -> int:
    """Check the radios, the network, the clock and the disk, and give a fix for each failure.

    If the agent is running, its own settings are checked. Otherwise its saved ones are, under any options
    that you give here. Exits 1 if any check fails.

    Parameters
    ----------
    storage
        How much the disk must have room for.
    listen
        The HOST:PORT that must be free.
    direct
        The kind of direct link that Wi-Fi must be able to make.
    wifi_interface
        The one to check, if there are several.
    bluetooth_adapter
        The one to check, if there are several.
    """
    client = LocalClient(dir, "agent")
    saved = AgentOptions(**read_saved(client.folder.path))
    quota_bytes = parsed("storage", parse_size, saved.storage if storage is None else storage)
    address = parsed("listen", Address.parse, saved.listen if listen is None else listen)
    link, uses_bluetooth = direct or saved.direct, "ble" in saved.discovery.lower()
    wifi_interface = wifi_interface or saved.wifi_interface
    bluetooth_adapter = bluetooth_adapter or saved.bluetooth_adapter
    try:
        agent = client.call("status", AgentStatus)
    except NotRunning:
        own = [check_port(address)]
    else:
        quota_bytes, address = agent.quota_bytes, Address.parse(agent.listen)
        own = [asyncio.run(check_listener(client.folder.path, address))]
        own += [Check.failed("identity", CLONED)] * (CLONED in agent.problems)
        own += [
            Check("limits", one.is_by_flag, one.found, None if one.is_by_flag else one.fix)
            for one in agent.loosened_limits
        ]
        uses_bluetooth = agent.radio is not None
        if agent.radio:
            # The agent may lack rights that whoever runs this has.
            own += [Check.failed("agent", problem) for problem in agent.radio.problems]
            running = agent.radio.settings
            link, wifi_interface, bluetooth_adapter = (
                running.direct,
                running.wifi_interface,
                running.adapter,
            )

    async def examine(folder: Path) -> list[Check]:
        unused = Check("bluetooth", True, "not checked, since it is not in the agent's --discovery")
        radios = await check_bluetooth(bluetooth_adapter) if uses_bluetooth else [unused]
        radios += await check_wifi(address.host, link, wifi_interface)
        coordinator, its_time_s = await check_coordinator(folder)
        others = [coordinator, check_clock(its_time_s), check_disk(folder, quota_bytes)]
        told = {check.found for check in radios + others}
        return radios + [check for check in own if check.found not in told] + others

    checks = asyncio.run(examine(client.folder.path))
    report({"checks": checks}, _show(checks), as_json=json)
    return 0 if all(check.ok for check in checks) else 1


def _show(checks: list[Check]) -> str:
    rows = []
    for check in checks:
        rows.append(("ok" if check.ok else "FAIL", check.name, check.found))
        if check.fix:
            rows.append(("", "", f"fix: {check.fix}"))
    return table(rows[0], rows[1:], "<<<")
