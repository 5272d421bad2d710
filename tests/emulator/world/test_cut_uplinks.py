"""Devices that lose their uplinks, and get them back."""

from protocol.units import DAY_S
from tests.support.story import SEGMENT, SLOW, story


def test_a_cut_closes_both_ends_and_outlasts_a_restart():
    with story() as s:
        s.add("ann")
        device = s.world.coordinator.fleet.devices["ann"]
        s.cut("ann")
        assert not s["ann"].control.is_online and not device.connection
        s.restart("ann")
        s.wait(DAY_S)
        assert not s["ann"].control.is_online and "no uplink" in s["ann"].control.fault
        s.restore("ann")
        assert s["ann"].control.is_online and device.connection


def test_a_cut_breaks_a_download_which_resumes_as_soon_as_the_uplink_is_back():
    with story(links=SLOW) as s:
        s.add("ann")
        s.publish(film=1)
        request = s.get("ann", "film", 0)
        s.wait(2)
        s.cut("ann")
        s.wait(DAY_S)
        assert 0 < s.world.network.origin_bytes < SEGMENT
        assert s["ann"].fetcher.outages[None].cause == "the link broke"
        s.restore("ann")
        s.wait(3)
        assert request.state == "done" and s.world.network.origin_bytes == SEGMENT
        assert s.unaccounted_bytes() == 0


def test_a_device_with_no_uplink_neither_polls_nor_warns(caplog):
    with story() as s:
        s.add("ann")
        s.publish(film=1)
        s.get("ann", "film", 60)
        s.cut("ann")
        s.wait(120)
        modem, tries = s.world.modems["ann"], []
        round_trip = modem._round_trip
        modem._round_trip = lambda: tries.append(1) or round_trip()
        s.wait(DAY_S)
        assert not tries and None in s["ann"].fetcher.outages and not caplog.text


def test_an_outage_that_nothing_waits_on_any_more_ends_with_the_uplinks_return():
    with story() as s:
        s.add("ann", "seed")
        s.publish(film=1)
        s.pin("seed", "film")
        request = s.get("ann", "film", 60)
        s.cut("ann")
        s.wait(120)
        s.meet("ann", "seed")
        s.restore("ann")
        assert request.state == "done" and not s["ann"].fetcher.outages
