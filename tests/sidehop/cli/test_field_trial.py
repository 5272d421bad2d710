import asyncio

import pytest

from sidehop.demo.town import Town
from tests.support.browser import browser_page
from tests.support.real import sidehop

NAMES = ["ash", "birch", "cedar", "elm", "fir", "hazel", "larch", "maple", "oak", "pine"]
PERIOD_S = 45


@pytest.mark.long
@pytest.mark.timeout(600)
async def test_ten_real_agents_show_on_the_dashboard_export_and_replay_to_within_five_points(tmp_path):
    async with Town(tmp_path, NAMES) as town:
        mingling = asyncio.create_task(town.mingle())
        await town.start_trial([("paper", PERIOD_S), ("adaptive", PERIOD_S)], every_s=1.5)
        await asyncio.sleep(2 * PERIOD_S)
        await town.coordinator.until(
            "the trial ended", lambda status: status["trial"]["now_s"] > status["trial"]["end_s"] + 2
        )
        mingling.cancel()
        await asyncio.to_thread(sidehop, "export", "--dir", town.coordinator.folder, "-o", tmp_path / "out")
        async with browser_page() as page:
            await page.goto((await town.coordinator.call("dashboard"))["link"])
            await page.locator("#devices tbody").wait_for()
            assert await page.locator("#devices td:first-child").all_inner_texts() == NAMES
            assert await page.locator("#trial td:first-child").all_inner_texts() == ["paper", "adaptive"]
            offloaded = await page.locator("#totals b").first.inner_text()
    replay = sidehop(
        "emulate", tmp_path / "out", "--policy", "as-run", "--seed", "1,2,3,4,5", "--json"
    ).json()
    measured, emulated = replay["measured"], replay["emulated_failure_rate"]
    print(
        f"{measured['requests']} requests: measured {measured['failure_rate']:.3f}, emulated {emulated:.3f}"
    )
    assert measured["requests"] > 400 and 0.1 < measured["failure_rate"] < 0.7
    assert float(offloaded[:-1]) / 100 == pytest.approx(1 - measured["failure_rate"], abs=0.015)
    assert emulated == pytest.approx(measured["failure_rate"], abs=0.05)
