"""Real processes, of which two have no route to the coordinator."""

import asyncio
import csv
import json
import re
import shutil
from types import SimpleNamespace

import aiohttp
import pytest

from agent.status import Obstacle
from protocol.errors import JobFailed
from sidehop.cli.output import progress
from tests.support.browser import browser_page
from tests.support.real import made_up
from tests.support.route import route_to

AGE = re.compile(r"the coordinator is out of reach, so this goes by the catalogue as it was \S+ ago")


async def cut_off(fleet, *names):
    """Each joins as a peer of the one before it, and then all lose their route."""
    agents = []
    with route_to(fleet.coordinator.address) as address:
        for name in names:
            token = (await fleet.run("invite", "coordinator", "--address", address)).out.strip()
            peer = ("--peer", agents[-1].address) if agents else ()
            agents.append(await fleet.start("agent", name, "--join", token, *peer))
            status = await agents[-1].until("it was online", lambda status: status["online"])
            await fleet.run("device", "coordinator", status["id"], "--name", name)
    for agent in agents:
        await agent.until("it was offline", lambda status: not status["online"])
    return agents


async def until_said(fleet, holds, *words):
    async with asyncio.timeout(120):
        while not holds((result := await fleet.run(*words)).out):
            await asyncio.sleep(0.2)
    return result


@pytest.mark.long
async def test_a_folder_that_is_published_later_comes_through_a_relay_that_is_offline_too(fleet, monkeypatch):
    relay, far = await cut_off(fleet, "relay", "far")
    folder = fleet.folder
    for name in ("news/first", "map", "song", *(f"lessons/{number}" for number in range(40))):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(name * 100)
    for name in ("lessons", "news", "map", "song"):
        await fleet.run("publish", "coordinator", folder / name)

    # With nobody online in reach, it says what it goes by and what it waits for.
    listed = await fleet.run("catalogue", "far")
    assert AGE.search(listed.err) and "film" in listed.out and "lessons" not in listed.out
    unknown = await fleet.run("get", "far", "song", "-o", folder / "my song", "--background")
    assert unknown.code == 0 and "has not heard of 'song', so the request waits" in unknown.err
    with monkeypatch.context() as patch:
        patch.setattr(progress, "OUTAGE_LIMIT_S", 0.3)
        overdue = await fleet.run("get", "far", "film", "-o", folder / "my film", "--wait", "0")
    assert overdue.code == 1 and "keeps waiting for peers; request" in overdue.err
    subscribed = await fleet.run("subscribe", "far", "news/", "-o", folder / "my news")
    assert subscribed.code == 0 and AGE.search(subscribed.err)
    assert "has not heard of 'map'; try again" in (await fleet.run("pin", "far", "map")).err
    requests = (await fleet.run("requests", "far")).out
    assert "waits for news of its name" in requests and "keeps waiting for peers" in requests
    assert re.search(r"catalogue +as it was \S+ ago", (await fleet.run("status", "far")).out)

    # A metered device brings news, and downloads nothing unless its owner allows it.
    town = await fleet.join("town", "--peer", relay.address)
    await until_said(fleet, lambda out: "lessons/39" in out, "catalogue", "far", "lessons", "--all")
    accepted = await fleet.run("get", "far", "lessons", "-o", folder / "my lessons", "--background")
    assert accepted.code == 0 and "not heard of" not in accepted.err
    await until_said(fleet, lambda out: re.search("lessons +passed on to each peer", out), "requests", "far")
    await until_said(fleet, lambda out: "see --fill-budget" in out, "status", "town")
    await asyncio.to_thread(town.stop)
    await fleet.start("agent", "town", "--peer", relay.address, "--unmetered")

    assert (await fleet.run("pin", "far", "map")).out.startswith("map is pinned")
    status = await far.until("all had come", lambda status: not status["open_requests"])
    assert len(status["peers"]) == 1 and not status["online"] and not status["bytes"]["origin"]
    assert (folder / "my film").read_bytes() == fleet.film.read_bytes()
    for copy, name in (("my song", "song"), ("my news/first", "news/first")):
        assert (folder / copy).read_text() == name * 100
    assert {one.name: one.read_text() for one in (folder / "my lessons").iterdir()} == {
        one.name: one.read_text() for one in (folder / "lessons").iterdir()
    }
    await relay.until("it heard of the delivery", lambda status: not status["carrying_for"])

    await fleet.run("publish", "coordinator", made_up(folder / "clip", 50_000))
    await until_said(fleet, lambda out: "clip" in out, "catalogue", "far")
    url = (await fleet.run("url", "far", "clip")).out.strip()
    async with aiohttp.ClientSession() as session, session.get(url) as answer:
        assert await answer.read() == (folder / "clip").read_bytes()
        assert answer.headers["Sidehop-Catalogue-Age"].isdigit()

    # Its reports have come back the same way.
    await fleet.coordinator.until(
        "it had the reports", lambda status: sum(status["bytes"].values()) > 7_000_000 + 39_000
    )
    await fleet.run("export", "coordinator", "-o", folder / "export")
    with (folder / "export/requests.csv").open() as file:
        assert [row["state"] for row in csv.DictReader(file)].count("done") >= 4
    assert re.search(r"far +heard by hand \S+ ago", (await fleet.run("devices", "coordinator")).out)
    if shutil.which("chromium"):
        page = await fleet.enter(browser_page({"width": 1200, "height": 1000}))
        await page.goto(json.loads((await fleet.run("dashboard", "coordinator", "--json")).out)["link"])
        await page.locator("#devices tr", has_text="far").get_by_text("heard by hand").wait_for()
        assert not await page.locator("#devices .bad").count() and not page.troubles
    assert not any("Traceback" in log.read_text() for log in folder.glob("*.log"))


def test_a_command_waits_for_peers_however_long_the_uplink_has_been_gone(monkeypatch):
    monkeypatch.setattr(progress, "time", clock := SimpleNamespace(monotonic=lambda: 0.0))
    wait, outage = progress.PeerWait("it goes on"), Obstacle("no route", 86_400.0)
    for now_s, done_bytes in ((0, 0), (25, 0), (50, 1), (75, 1)):
        clock.monotonic = lambda now_s=now_s: now_s
        assert "waiting for peers" in wait.stage(done_bytes, outage)
    clock.monotonic = lambda: 81.0
    with pytest.raises(JobFailed, match="no route; it goes on"):
        wait.stage(1, outage)
