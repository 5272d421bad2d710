"""One suite for `Bluetooth`, `Wifi`, `Lan` and `Connections`, real and virtual."""

import asyncio
import sys
from contextlib import AsyncExitStack

import pytest

if sys.platform != "linux":
    pytest.skip("the real adapters here are Linux's", allow_module_level=True)

from agent.radio.ports import RadioFault
from protocol import direct_link
from protocol.errors import Unreachable
from tests.agent.adapters.conftest import bus  # noqa: F401
from tests.contracts.radio_rigs import RealRadios, VirtualRadios
from tests.contracts.test_ports import Listener
from tests.support.real import eventually
from tests.support.story import story

FIRST, SECOND = bytes(range(16)), bytes(range(1, 17))
HOTSPOT = direct_link.hotspot(bytes(16), 1, 1)


def on_both(test):
    @pytest.mark.parametrize("side", ["real", "virtual"])
    def run(side, request, tmp_path):
        async def with_real_ones():
            async with AsyncExitStack() as stack:
                await test(RealRadios(stack, tmp_path))

        if side == "real":
            request.getfixturevalue("bus")
            asyncio.run(with_real_ones())
        else:
            with story() as s:
                s.do(test(VirtualRadios(s)))

    return run


async def scan(rig, bluetooth, *, until_heard=True):
    heard = []
    async with bluetooth.scanning(lambda records, rssi_dbm: heard.append((*records, rssi_dbm))):
        await eventually(lambda: heard or not until_heard)
        await asyncio.sleep(rig.quiet_s)
    return set(heard)


@on_both
async def test_each_scan_hears_the_other_devices_latest_record_and_never_its_own(rig):
    one, other = await rig.bluetooths()
    await other.advertise(bytes(16))
    for record in (FIRST, FIRST, SECOND):
        await one.advertise(record)
        assert await scan(rig, other) == {(record, -60)}


async def test_a_record_goes_back_on_the_air_after_the_owner_has_switched_bluetooth_off(request, tmp_path):
    request.getfixturevalue("bus")
    async with AsyncExitStack() as stack:
        one, other = await (rig := RealRadios(stack, tmp_path)).bluetooths()
        await one.advertise(FIRST)
        rig.daemon.switch_off()
        with pytest.raises(RadioFault, match="is off"):
            await one.advertise(FIRST)
        rig.daemon.are_powered = True
        await one.advertise(FIRST)
        assert await scan(rig, other) == {(FIRST, -60)}


@on_both
async def test_a_record_that_goes_on_the_air_during_a_scan_is_heard_and_nothing_after_its_end(rig):
    (one, other), heard = await rig.bluetooths(), []
    async with other.scanning(lambda records, _: heard.extend(records)):
        await one.advertise(FIRST)
        await eventually(lambda: heard)
    heard.clear()
    await one.advertise(SECOND)
    await asyncio.sleep(rig.quiet_s)
    assert heard == []


@on_both
async def test_a_record_that_is_withdrawn_or_out_of_range_is_not_heard(rig):
    one, other = await rig.bluetooths()
    await one.advertise(FIRST)
    for _ in range(2):
        await one.withdraw()
    assert await scan(rig, other, until_heard=False) == set()
    await one.advertise(FIRST)
    assert await scan(rig, other)
    rig.part()
    assert await scan(rig, other, until_heard=False) == set()


@on_both
async def test_a_hotspot_stays_up_until_it_is_left_and_can_be_raised_again(rig):
    wifi = await rig.wifi()
    assert {"ap", "infrastructure"} <= await wifi.modes()
    for _ in range(2):
        async with wifi.linked(HOTSPOT, "ap") as link:
            assert link.interface
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(link.dropped(), rig.quiet_s)


@on_both
async def test_joining_a_hotspot_that_is_not_there_is_a_fault_that_leaves_the_adapter_free(rig):
    wifi = await rig.wifi()
    with pytest.raises(RadioFault):
        async with wifi.linked(HOTSPOT, "infrastructure"):
            pytest.fail("it joined")
    async with wifi.linked(HOTSPOT, "ap") as link:
        assert link.interface


@on_both
async def test_a_call_to_a_neighbours_address_is_a_contact_for_both_until_the_caller_hangs_up(rig):
    a, b = await rig.on_a_network()
    assert b.lan.own_host() == b.address.host and a.lan.leads_to(b.address.host)
    with pytest.raises(Unreachable):
        await a.connections.call(b.id, a.address)  # Another device answers there.
    assert a.connections.address_of(b.id) is None
    a.connections.listen(at_a := Listener())
    b.connections.listen(at_b := Listener())
    await a.connections.call(b.id, b.address)
    assert a.connections.address_of(b.id) == b.address
    await eventually(lambda: b.connections.address_of(a.id) == a.address)
    assert a.connections.peers_on("wlan") == [], "it is no direct link"
    b.connections.hang_up(a.id)
    b.connections.notify(a.id)
    await eventually(lambda: len(at_a.heard) == 2)
    a.connections.hang_up(b.id)
    await eventually(lambda: not (a.connections.address_of(b.id) or b.connections.address_of(a.id)))
    assert at_a.heard == [("sighted", b.id), ("sighted", b.id), ("lost", b.id)]
    assert at_b.heard == [("sighted", a.id), ("lost", a.id)]
