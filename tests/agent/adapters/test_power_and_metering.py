from contextlib import AsyncExitStack, closing

import pytest

from agent.adapters.power_and_metering import Battery, PowerAndMetering, linux_battery
from tests.support.real import agent_in, coordinator_in, eventually


@pytest.fixture
async def manager(bus):
    """NetworkManager's one property, on a real bus of the test's own."""
    from dbus_fast import BusType, PropertyAccess
    from dbus_fast.aio import MessageBus
    from dbus_fast.service import ServiceInterface, dbus_property

    class Manager(ServiceInterface):
        state = 0

        @dbus_property(PropertyAccess.READ)
        def Metered(self) -> "u":  # noqa: F821
            return self.state

    connection = await MessageBus(bus_type=BusType.SYSTEM).connect()
    connection.export("/org/freedesktop/NetworkManager", manager := Manager("org.freedesktop.NetworkManager"))
    await connection.request_name("org.freedesktop.NetworkManager")
    yield manager
    connection.disconnect()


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
    monkeypatch.setattr("agent.adapters.power_and_metering.read_battery", lambda: Battery(percent, plugged))
    async with (
        coordinator_in(tmp_path / "coordinator") as service,
        agent_in(tmp_path / "a", service, battery_floor=20) as agent,
    ):
        assert agent.limits.pause_reason == pause_reason


MOUSE = "hidpp_battery_0 type=Battery scope=Device status=Discharging capacity=5 online=1"
LAPTOP = "BAT0 type=Battery status=Discharging energy_now=6000 energy_full=60000"


@pytest.mark.parametrize(
    ("supplies", "expected"),
    [
        ([], None),
        ([MOUSE], None),
        ([MOUSE, "macsmc-battery type=Battery scope=System status=Discharging capacity=80"], (80, False)),
        ([MOUSE, LAPTOP, "AC type=Mains online=0"], (10, False)),
        ([LAPTOP, "ADP1 type=Mains online=1"], (10, True)),
        ([LAPTOP, "BAT1 type=Battery status=Full energy_now=30000 energy_full=30000"], (40, False)),
        (
            ["BAT0 type=Battery present=0 capacity=0", "CMB1 type=Battery status=Charging capacity=7"],
            (7, True),
        ),
        (["BAT0 type=Battery status=Unknown charge_now=0 charge_full=0 capacity=55"], (55, False)),
        (["BAT0 type=Battery capacity="], None),
    ],
)
def test_only_the_batteries_that_power_the_computer_count(supplies, expected, tmp_path):
    for name, *attributes in map(str.split, supplies):
        (tmp_path / name).mkdir()
        for attribute, _, value in (one.partition("=") for one in attributes):
            (tmp_path / name / attribute).write_text(value + "\n")
    assert linux_battery(tmp_path) == expected
