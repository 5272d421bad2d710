"""The Bluetooth port on each system: bleak scans, and a small advertiser sends."""

import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from agent.radio.ports import Bluetooth


@asynccontextmanager
async def system_bluetooth(adapter: str | None) -> AsyncIterator[Bluetooth]:
    """Only Linux has a choice of adapter."""
    if sys.platform == "darwin":
        from agent.adapters.bluetooth.macos import MacBluetooth

        yield MacBluetooth()
    elif sys.platform == "win32":
        from agent.adapters.bluetooth.windows import WindowsBluetooth

        yield WindowsBluetooth()
    else:
        from agent.adapters.bluetooth.bluez import Bluez

        with closing(Bluez(adapter)) as bluez:
            yield bluez
