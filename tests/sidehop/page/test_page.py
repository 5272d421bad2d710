"""The page of a real agent process."""

import asyncio
import os
import re
import socket

import aiohttp
import pytest
from aiohttp import web
from yarl import URL

from machine.network.web import listening
from tests.support.browser import browser_page
from tests.support.real import LOOPBACK, eventually, made_up

NAME = "<img src=x onerror=alert(1)> \u202e" + "w" * 90 + ".txt"
FITS = "document.documentElement.scrollWidth <= innerWidth"


async def test_only_its_owner_can_use_it_and_bad_input_gets_one_line(fleet, downloads, monkeypatch):
    assert "start it with `sidehop setup --dir " in (await fleet.run("open", "me")).err
    await fleet.join("me")
    monkeypatch.setattr("webbrowser.open", None)
    (url,) = (await fleet.run("open", "me", "--json")).json().values()
    session = await fleet.enter(aiohttp.ClientSession())

    async def post(operation, headers=None, base=url, **terms):
        async with session.post(base + operation, json=terms, headers=headers) as response:
            return response.status, await response.text()

    port = URL(url).port
    for headers in (
        {"Host": f"site.localhost:{port}"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert (await post("pause", headers, for_s=None))[0] == 403
    gateway_secret = URL((await fleet.run("url", "me")).out.strip()).path
    for path in ("/wrong/", gateway_secret):
        assert (await post("state", base=f"http://127.0.0.1:{port}{path}"))[0] == 403
    assert (await post("pause", {"Content-Type": "text/plain"}, for_s=None))[0] == 415
    assert '"holding_back":null' in (await post("state"))[1]
    for operation, terms in (
        ("get", {"item": "../film", "within_s": 0}),
        ("get", {"item": "film", "within_s": -1}),
        ("get", {"item": "film", "within_s": 0, "path": "elsewhere"}),
        ("get", {"item": "absent", "within_s": 0}),
        ("hurry", {"request": "absent"}),
        ("reveal", {"item": "absent"}),
        ("change_limits", {"changes": {"accept_pushes": "elsewhere"}}),
        ("change_limits", {"changes": {"storage": "lots"}}),
    ):
        status, line = await post(operation, **terms)
        assert status == 400 and "; " in line and "\n" not in line, (operation, line)

    for setting, text, answer in (
        ("battery_floor", "abc", "“Pause below this battery level” cannot be 'abc'; write a whole number"),
        ("battery_floor", "12.5", "“Pause below this battery level” cannot be '12.5'; write a whole number"),
        ("storage", "99999 TB", "“Space for sharing” cannot be 99999.0 TB; choose at most 280 TB"),
        ("upload_cap", "x", "“Giving each month”: 'x' is not a size; write it like 500 MB or 2 GB"),
    ):
        assert await post("change_limits", changes={setting: text}) == (400, answer)

    (downloads / "film").write_text("my own")
    assert (await post("get", item="film", within_s=0))[0] == 200
    await eventually(lambda: (downloads / "film (your copy)").exists() and (downloads / "film").exists())
    assert (downloads / "film (your copy)").read_text() == "my own"
    assert (await fleet.run("leave", "me")).code == 0 and not (fleet.folder / "me").exists()


async def press(page, target):
    """By keyboard alone."""
    await target.wait_for()
    for _ in range(80):
        if await target.evaluate("element => element === document.activeElement"):
            return await page.keyboard.press("Enter")
        await page.keyboard.press("Tab")
    raise AssertionError(f"Tab never reaches {target}")


@pytest.mark.long
async def test_by_keyboard_on_a_phone_from_browsing_to_a_restart_and_going_offline(
    fleet, downloads, monkeypatch
):
    folder = fleet.folder
    (opener := folder / "bin" / "xdg-open").parent.mkdir()
    opener.write_text(f'#!/bin/sh\necho "$1" > "{folder}/opened"\n')
    opener.chmod(0o755)
    monkeypatch.setenv("PATH", f"{opener.parent}:{os.environ['PATH']}")
    made_up(folder / "week" / "slides", 1000)
    (folder / "week" / NAME).write_text("<script>document.title = 'ran'</script> école")
    await fleet.run("publish", "coordinator", folder / "week")
    seed = await fleet.join("seed")
    await fleet.run("pin", "seed", "week")
    options = "--storage", "0", "--no-early"
    me = await fleet.join("me", "--peer", seed.address, "--upload-cap", "5MB", *options)
    page, url = await fleet.enter(browser_page()), await me.call("page")
    await page.goto(url)

    def button(name):
        return page.get_by_role("button", name=name, exact=True)

    async def sees(text):
        await page.get_by_text(text).locator("visible=true").first.wait_for()
        assert await page.evaluate(FITS)

    await sees(re.compile("^Nearby$"))
    await press(page, page.get_by_role("link", name="week"))
    await press(page, button("Subscribe to this folder"))
    await press(page, button("Subscribe"))
    await sees("2 files · nothing waiting")
    assert (downloads / "week" / NAME).exists() and not await page.locator("img").count()
    async with page.context.expect_page() as opening:
        await press(page, page.locator("#rows").get_by_role("link", name="Open"))
    tab = await opening.value
    assert "</script> école" in await tab.locator("body").inner_text()
    assert URL(tab.url).port != URL(url).port and URL(url).path not in tab.url
    await tab.close()
    await press(page, page.locator("#rows").get_by_role("button", name="Show in folder"))
    await eventually(lambda: (folder / "opened").exists() and (folder / "opened").read_text())
    assert (folder / "opened").read_text() == f"{downloads / 'week'}\n"

    await page.keyboard.press("/")
    await page.keyboard.type("FILM")
    await press(page, button("Get film"))
    await sees("Uses up to 7.0 MB of mobile data")
    await sees("will be saved in ~/Downloads/sidehop")
    assert await page.evaluate("import('./text.js').then(({ size }) => size(999_990_000))") == "1.0 GB"
    await page.evaluate("location.hash = 'limits'")
    await page.locator("dialog").wait_for(state="hidden")
    await page.go_back()
    await page.get_by_label("Search all files").fill("film")
    await press(page, button("Get film"))
    await press(page, button("Get it by tomorrow"))
    await sees("Ready by tomorrow")
    (folder / "me" / "settings.toml").write_text("storage = lots")
    await press(page, page.get_by_role("link", name="Limits"))
    await sees("settings.toml is not TOML")
    (folder / "me" / "settings.toml").unlink()
    await page.reload()
    for text, answer in (
        ("5", "“Mobile data each month”: 5 needs a unit"),
        ("no limit", "Your limits apply now"),
        ("lots", "“Mobile data each month”: 'lots' is not a size"),
        ("3 MB", "Your limits apply now"),
    ):
        await page.get_by_label("Mobile data each month").fill(text)
        await page.keyboard.press("Enter")
        await sees(answer)
        assert ("Saved" in await page.inner_text("#toast")) == ("apply" in answer)
    await press(page, page.get_by_role("link", name="Home"))
    await press(page, button("Get it now: film"))
    await sees("You have 3.0 MB left this month")
    await press(page, button("Get it now"))
    await sees("What is over your mobile data limit has to wait")
    await sees("2.0 MB from the internet")
    await sees("Your mobile data limit is holding downloads up")
    await press(page, button("Pause"))
    await me.until("it paused", lambda status: status["holding_back"] == "paused")

    await asyncio.to_thread(me.stop)
    await sees("sidehop has stopped")
    await sees("start it with sidehop setup")
    await asyncio.to_thread(fleet.coordinator.stop)
    me = await fleet.start("agent", "me", *options)
    await sees("You are offline")
    await sees(re.compile("you saved 1.0 kB .* sidehop used 2.0 MB"))
    await page.get_by_label("Search all files").fill("week/later")
    await press(page, button("Ask for it by this name"))
    await press(page, button("Get it now"))
    await sees("It waits for a connection, or for sharing to resume")
    await sees("Waiting for a connection, or for sharing to resume")
    await sees("but they wait until you are online or sharing resumes")
    assert not re.search("get them from people|pass your request on", await page.inner_text("body"))
    await press(page, button("Resume"))
    await sees("Waiting for news of this name")
    assert not re.search("failure|blind|slot|seed|relay|origin|coordinator", await page.inner_text("body"))
    await press(page, page.get_by_role("link", name="Check-up"))
    await sees("To fix it: Check that it runs")
    await sees("To fix it: Set it again under Limits")
    assert "“Giving each month” was 5MB when sidehop last ran" in await page.inner_text("#banners")
    assert "sidehop settings" not in await page.inner_text("body")
    await press(page, page.get_by_role("link", name="Change limits").first)
    await press(page, button("Save limits"))
    await page.get_by_text("One of your limits has changed").wait_for(state="hidden")
    assert not (status := await me.call("status"))["loosened_limits"] and not status["uploads"]
    assert not page.troubles and all(asked.startswith((url, "data:")) for asked in page.asked)

    await page.goto(await seed.call("page"))
    await sees("and gave 1.0 kB")
    await asyncio.to_thread(me.stop)
    with socket.create_server(("127.0.0.1", URL(url).port)):
        moved = URL(await (await fleet.start("agent", "me", *options)).call("page"))
    assert moved.port != URL(url).port and moved.path != URL(url).path


@pytest.mark.long
async def test_a_folder_with_an_index_page_opens_as_a_site(fleet):
    (site := fleet.folder / "site").mkdir()
    (site / "index.html").write_text("<h1>Welcome</h1>")
    await fleet.run("publish", "coordinator", site)
    me, page = await fleet.join("me"), await fleet.enter(browser_page())
    await page.goto(await me.call("page"))
    for name in ("Get site", "Get it now"):
        await page.get_by_role("button", name=name, exact=True).click()
    for place in ("#rows", "#rest"):
        async with page.context.expect_page() as opening:
            await page.locator(place).get_by_role("link", name="Open: site").click()
        assert await (await opening.value).inner_text("h1") == "Welcome"


@pytest.mark.long
async def test_another_origin_that_knows_the_address_can_neither_read_frame_nor_act(fleet):
    me = await fleet.join("me")
    url, other = await me.call("page"), web.Application()

    async def blank(request):
        return web.Response(text="<!doctype html><body>", content_type="text/html")

    other.router.add_get("/", blank)
    address, page = (
        await fleet.enter(listening(other, LOOPBACK, abandon=True)),
        await fleet.enter(browser_page()),
    )
    await page.goto(f"http://{address}/")
    tries = """async (url) => {
        const frame = Object.assign(document.createElement("iframe"), { src: url });
        await new Promise((done) => { frame.onload = done; document.body.append(frame); });
        const terms = { method: "POST", body: '{"for_s": null}' };
        const pause = (mode) => fetch(url + "pause", { ...terms, mode });
        const calls = [fetch(url), pause("cors"), pause("no-cors")];
        return (await Promise.allSettled(calls)).map((one) => one.status);
    }"""
    assert await page.evaluate(tries, url) == ["rejected"] * 3
    assert url + "page.js" not in page.asked and not (await me.call("status"))["holding_back"]
