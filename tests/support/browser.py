"""Real Chromium."""

import shutil
from contextlib import asynccontextmanager

import pytest

PHONE = {"width": 390, "height": 800}


@asynccontextmanager
async def browser_page(viewport=PHONE):
    """It has the page's errors in `troubles`, and the addresses that it asked for in `asked`."""
    playwright = pytest.importorskip("playwright.async_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    async with playwright.async_playwright() as driver:
        # Chromium would otherwise look for updates.
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE *.localhost"
        browser = await driver.chromium.launch(executable_path=chromium, args=[rules])
        page = await browser.new_page(viewport=viewport)
        page.troubles, page.asked = [], []
        page.on("pageerror", lambda error: page.troubles.append(error))
        page.on("request", lambda request: page.asked.append(request.url))
        try:
            yield page
        finally:
            await browser.close()
