import re
from contextlib import AsyncExitStack

import pytest

from agent.requests.request import Target
from coordinator.adapters.trial_content import start_trial
from coordinator.admin import describe
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.record.status_types import TrialTerms
from machine.database import transaction
from protocol import __version__
from protocol.accounting import Source
from protocol.messages.from_agent import Report
from protocol.messages.report_entries import Arrival
from protocol.units import DAY_S
from tests.support.browser import PHONE, browser_page
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up, pinned

NAME = "<img src=x onerror=alert(1)>"
TABLET = {"width": 800, "height": 1000}
LINES_OF_SINGLE_WORDS = """[...new Set([...document.querySelectorAll("th, td")]
    .filter((cell) => /^\\w{1,8}$/.test(cell.textContent))
    .map((cell) => {
        const range = new Range();
        range.selectNodeContents(cell.querySelector("span") ?? cell);
        return new Set([...range.getClientRects()].map((box) => box.top)).size;
    }))]"""


async def test_on_a_phone_it_asks_for_a_login_and_then_shows_the_fleet_with_names_as_text(tmp_path):
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        service = await enter(coordinator_in(tmp_path / "hub", Adaptive(), records_s=DAY_S))
        for name in ("film", NAME):
            await service.publisher.publish_path(made_up(tmp_path / name.replace("<", ""), 3_000_000), name)
        seed, far = [await enter(agent_in(tmp_path / name, service)) for name in ("seed", "far")]
        await pinned(seed, "film")
        await pinned(far, NAME)
        sub = await enter(agent_in(tmp_path / "sub", service, 0, peers=[seed.address]))
        for agent, label in ((seed, NAME + "w" * 30), (sub, "sub"), (far, "far")):
            describe(service.coordinator, agent.membership.device, label, None)
        await fetched(sub, "film", tmp_path / "copy", 60)
        await fetched(far, "film", tmp_path / "second", 0)
        await sub.get(NAME, Target(str(tmp_path / "third")), 3600)
        far.limits.pause()
        await eventually(lambda: len(service.coordinator.requests) == 1 and seed.relay.orders)
        await service.poll()
        assert seed.reports.batch_s, "nobody is looking yet"

        page, access = await enter(browser_page()), service.dashboard()
        await page.goto(access.url)
        for password in ("wrong", access.password):
            assert await page.locator("main").is_hidden()
            await page.get_by_label("Password").fill(password)
            await page.get_by_role("button", name="Log in").click()
            await page.locator("#trouble" if password == "wrong" else "#devices tbody").wait_for()
        await eventually(lambda: not seed.reports.batch_s)
        assert await page.locator("#totals b").all_inner_texts() == ["50%", "-3.0 MB", "3 of 3", "1"]
        rows = [await row.locator("td").all_inner_texts() for row in await page.locator("tbody tr").all()]
        assert (rows[0][0], rows[0][5:7], rows[1][0], rows[1][2]) == (
            NAME + "w" * 30,
            ["now", "3.0 MB"],
            "far",
            "paused",
        )
        assert rows[0][-1] == __version__
        assert (rows[3][:2], NAME in rows[3][5]) == ([NAME, "sub"], True)
        assert rows[4:] == [
            [NAME, "3.0 MB", "\u2013", "sub", "far", "\u2013", "3.0 MB (1.0\u00d7)", "\u2013"],
            ["film", "3.0 MB", *rows[5][2:5], "3.0 MB (1.0\u00d7)", "6.0 MB (2.0\u00d7)", "\u2013"],
            ["far", "6.0 MB", "0 B", "3.0 MB", "0 B", ""],
            [NAME + "w" * 30, "3.0 MB", "0 B", "3.0 MB", "0 B", ""],
        ]
        assert sorted(rows[5][2].split(", ")) == ["far", "sub"]
        await page.get_by_label("names start with").fill("fi")
        await page.locator("#files tbody tr").nth(1).wait_for(state="detached")
        assert await page.locator("#files td").first.inner_text() == "film"
        counts = [
            await page.locator(part).count() for part in ("img", "line.now", ".node", "circle.measured")
        ]
        assert counts == [0, 1, 3, 1]
        assert await page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert await page.evaluate("document.querySelector('#failure text:nth-of-type(5)').getBBox().x") >= 0
        await page.set_viewport_size(TABLET)
        totals, sources = [
            await page.locator(part).bounding_box() for part in ("#totals", "#totals > :last-child")
        ]
        assert sources["width"] == totals["width"]
        assert await page.evaluate(LINES_OF_SINGLE_WORDS) == [1]
        await page.get_by_role("button", name="Log out").click()
        await page.locator("#login").wait_for()
        await page.goto(service.dashboard().link)
        await page.locator("#devices tbody").wait_for()
        assert (
            page.troubles == []
            and all(url.startswith(access.url) for url in page.asked)
            and "#" not in page.url
        )


@pytest.mark.long
async def test_of_many_devices_fifty_are_shown_and_those_with_problems_first(tmp_path):
    async with coordinator_in(tmp_path / "hub", records_s=DAY_S) as service, browser_page() as page:
        coordinator = service.coordinator
        for at in range(60):
            device = coordinator.fleet.admit(f"d{at}", f"device {at}")
            device.is_cloned = at >= 5
            arrival = Arrival(0.0, 1.0, bytes(32), 1000 + at, None, Source.ORIGIN, "request", True)
            with transaction(coordinator.database):
                coordinator.history.costs.add_report(device.id, Report(1, 0.0, [], [], [], [arrival]), 0.0)
        await page.goto(service.dashboard().link)
        await page.locator("#devices tbody").wait_for()
        for part, first in (("#devices", 5), ("#paid", 59)):
            names = await page.locator(f"{part} tbody td:first-child").all_inner_texts()
            assert (len(names), names[0]) == (50, f"device {first}")
            assert "sidehop devices --all lists the other 10." in await page.locator(part).inner_text()
        *worries, rest = await page.locator("#attention li").all_inner_texts()
        assert (len(worries), rest) == (50, "sidehop devices --all lists the other 5.")
        assert page.troubles == []


@pytest.mark.long
async def test_a_trials_periods_to_come_are_folded_away_and_the_words_are_plain(tmp_path, monkeypatch):
    monkeypatch.setattr("coordinator.adapters.trial_content.LEAD_S", 0.0)
    async with (
        coordinator_in(tmp_path / "hub", records_s=DAY_S) as service,
        agent_in(tmp_path / "a", service),
        browser_page() as page,
    ):
        periods = [("paper", DAY_S), ("adaptive", DAY_S)] * 5
        terms = TrialTerms("term", periods, None, 60.0, 0.0, 1.0, 0.8, 1, None, 2, 1000)
        await start_trial(service, terms, tmp_path / "hub")
        await page.goto(service.dashboard().link)
        await page.locator("#devices tbody").wait_for()
        assert await page.locator("#trial tbody tr:visible").count() == 1
        assert (await page.locator("#trial").bounding_box())["height"] < PHONE["height"] / 2
        await page.get_by_text("9 periods to come").click()
        assert await page.locator("#trial tbody tr:visible").count() == 10
        assert not re.search("failure|blind|slot", await page.locator("body").text_content(), re.IGNORECASE)
        assert page.troubles == []
