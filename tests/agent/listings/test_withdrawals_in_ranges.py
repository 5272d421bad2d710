"""Withdrawing a large folder or file, from devices that have all of its pages, some or none."""

import pytest

from coordinator.admin import withdraw
from tests.agent.listings.test_pages import FILES, NAMES, publish_site
from tests.coordinator.fleets import held
from tests.support.story import story


def told_bytes(agent):
    """Without the bulletin, which has an allowance of its own."""
    return agent.ledger.control - agent.limits.news.spent_bytes


def withdrawal_bytes(s, name):
    before = {device: told_bytes(agent) for device, agent in s.world.agents.items()}
    withdraw(s.world.coordinator, name)
    s.wait(120)
    return {device: told_bytes(agent) - before[device] for device, agent in s.world.agents.items()}


def is_barred(s, device, manifests):
    return all(map(s[device].resolver.is_barred, manifests))


def test_devices_with_the_pages_are_told_by_ranges_also_when_they_come_back(monkeypatch):
    monkeypatch.setattr("coordinator.content.withdrawals.PART_ITEMS", 500)
    with story() as s:
        s.add("here", "away", "some", "none", relay_only=True)
        publish_site(s)
        s.publish(other=1)
        for device, name in {"here": "site", "away": "site", "some": "site/0", "none": NAMES[0]}.items():
            s.pin(device, name)
            s.pin(device, "other")
        manifests = [one.manifest for one in s.world.coordinator.catalogue.lookup("site")]
        s.world.coordinator.fleet.devices["away"].hang_up()
        cost = withdrawal_bytes(s, "site")
        assert max(cost["here"], cost["away"]) < 1.5 * FILES < cost["some"] < 32 * FILES < cost["none"]
        for device in s.world.agents:
            assert held(s, device) == ["other#0"] and is_barred(s, device, manifests)


@pytest.mark.parametrize("drops_the_page", [False, True])
def test_every_version_of_a_large_file_goes_even_if_its_page_is_dropped_meanwhile(drops_the_page):
    with story() as s:
        s.add("ann", slots=100, relay_only=True)
        for segments in (40, 41):
            s.publish(film=segments)
            s.pin("ann", "film")
        manifest, pages = s.world.coordinator.catalogue.contents["film"].manifest, s["ann"].pages
        assert len(pages.index.pages) == 2
        if drops_the_page:
            pages.drop(list(pages.index.pages))
        assert (withdrawal_bytes(s, "film")["ann"] < 400) != drops_the_page
        assert not held(s, "ann") and is_barred(s, "ann", [manifest])
