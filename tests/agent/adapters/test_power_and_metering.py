import shutil
import subprocess
import sys
from contextlib import AsyncExitStack, closing
from types import SimpleNamespace

import pytest

from agent.adapters.power_and_metering import PowerAndMetering
from tests.support.real import agent_in, coordinator_in, eventually


@pytest.fixture
async def manager(tmp_path, monkeypatch):
    """NetworkManager's one property, on a real bus of the test's own."""
    if sys.platform != "linux" or not shutil.which("dbus-daemon"):
        pytest.skip("needs dbus-daemon")
    from dbus_fast import BusType, PropertyAccess
    from dbus_fast.aio import MessageBus
    from dbus_fast.service import ServiceInterface, dbus_property

    class Manager(ServiceInterface):
        state = 0

        @dbus_property(PropertyAccess.READ)
        def Metered(self) -> "u":  # noqa: F821
            return self.state

    command = ["dbus-daemon", "--session", "--nofork", "--print-address", f"--address=unix:tmpdir={tmp_path}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", daemon.stdout.readline().strip())
        bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
        bus.export("/org/freedesktop/NetworkManager", manager := Manager("org.freedesktop.NetworkManager"))
        await bus.request_name("org.freedesktop.NetworkManager")
        yield manager
        bus.disconnect()
        daemon.terminate()


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        (True, [True] * 5),
        (False, [False, True, False, True, False]),
        (None, [True, True, False, True, False]),
    ],
)
async def test_the_uplink_is_free_only_where_neither_the_owner_nor_the_system_says_otherwise(
    tmp_path, manager, said, expected
):
    async with AsyncExitStack() as stack:
        service = await stack.enter_async_context(coordinator_in(tmp_path / "coordinator"))
        agent = await stack.enter_async_context(agent_in(tmp_path / "a", service))
        conditions, found = (
            stack.enter_context(closing(PowerAndMetering(agent, agent.ports.origin, said))),
            [],
        )
        for manager.state in range(5):
            await conditions.read()
            found.append(agent.ports.origin.metered)
        assert found == expected
        await eventually(lambda: service.coordinator.fleet.members()[0].capacity.unmetered != found[-1])


@pytest.mark.parametrize(
    ("percent", "plugged", "pause_reason"), [(10, False, "low battery"), (10, True, None), (50, False, None)]
)
async def test_a_low_battery_counts_only_while_it_is_not_charging(
    tmp_path, monkeypatch, percent, plugged, pause_reason
):
    monkeypatch.setattr(
        "psutil.sensors_battery", lambda: SimpleNamespace(percent=percent, power_plugged=plugged)
    )
    async with (
        coordinator_in(tmp_path / "coordinator") as service,
        agent_in(tmp_path / "a", service, battery_floor=20) as agent,
    ):
        assert agent.limits.pause_reason == pause_reason
