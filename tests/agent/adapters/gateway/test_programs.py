"""Real ffmpeg, pip, apt and Chromium."""

import asyncio
import hashlib
import io
import os
import shutil
import sys
import zipfile

import pytest
from aiohttp import web

from agent.requests import streaming
from machine.network.web import listening
from tests.support.browser import browser_page
from tests.support.real import LOOPBACK, agent_in, eventually

pytestmark = pytest.mark.long


async def run(program, *words, cwd=None):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    process = await asyncio.create_subprocess_exec(
        program, *map(str, words), cwd=cwd, env=env, stdout=asyncio.subprocess.PIPE
    )
    out, _ = await process.communicate()
    assert process.returncode == 0, out
    return out


async def test_ffmpeg_plays_30_parts_without_waiting_for_a_peer_that_has_none(served, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "PEERS_FIRST_S", 3600)
    (tmp_path / "video").mkdir()
    making = (
        "-v error -f lavfi -i testsrc=d=30:s=160x90:r=10 -c:v mpeg2video -g 10 -hls_time 1 -hls_list_size 0"
    )
    await run("ffmpeg", *making.split(), playlist := tmp_path / "video/all.m3u8")
    await served.publish("video")
    await served.enter(agent_in(tmp_path / "empty", served.service, 0, peers=[served.agent.address]))
    await eventually(lambda: served.agent.encounters.in_range)
    played, original = [
        await run("ffmpeg", "-v", "error", "-i", source, "-f", "md5", "-")
        for source in (served.gateway.url("video/all.m3u8"), playlist)
    ]
    assert played == original and len(served.agent.subscriber.requests) == 31


async def test_pip_installs_from_a_standard_index(served, tmp_path):
    with zipfile.ZipFile(wheel := io.BytesIO(), "w") as archive:
        archive.writestr("lesson.py", "number = 1")
        archive.writestr("lesson-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: lesson\nVersion: 1.0")
        archive.writestr("lesson-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr("lesson-1.0.dist-info/RECORD", "")
    file = "files/lesson-1.0-py3-none-any.whl"
    link = f'<!doctype html><a href="../../{file}">lesson</a>'
    await served.publish("pypi", {file: wheel.getvalue(), "simple/lesson/index.html": link})
    options = ["--isolated", "--disable-pip-version-check", "--no-cache-dir", "install", "--target"]
    index = served.gateway.url("pypi/simple")
    unconfigured = ("env", "PIP_CONFIG_FILE=" + os.devnull)  # The machine's own may name other indexes.
    await run(*unconfigured, sys.executable, "-m", "pip", *options, tmp_path / "lib", "-i", index, "lesson")
    assert (tmp_path / "lib/lesson.py").read_text() == "number = 1"


async def test_apt_reads_a_flat_repository_and_again_offline(served, tmp_path):
    package = b"stands for a package, which apt only checks against its index"
    index = (
        "Package: lesson\nVersion: 1+a\nArchitecture: all\nFilename: ./lesson_1+a_all.deb\n"
        f"Size: {len(package)}\nSHA256: {hashlib.sha256(package).hexdigest()}\n"
    )
    await served.publish("debs", {"Packages": index, "lesson_1+a_all.deb": package})
    for name in ("online", "offline"):
        root = tmp_path / name
        for folder in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists", "var/cache/apt"):
            (root / folder).mkdir(parents=True)
        (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {served.gateway.url('debs/')} ./\n")
        (root / "apt.conf").write_text(f'Dir "{root}"; APT::Sandbox::User "";')
        if not shutil.which("apt-get"):
            pytest.skip("needs apt")
        for words in (["update", "--error-on=any"], ["download", "lesson"]):
            await run("env", f"APT_CONFIG={root}/apt.conf", "apt-get", *words, cwd=root)
        assert (root / "lesson_1+a_all.deb").read_bytes() == package
        await served.go_offline("debs/Packages")


SITE = {
    "index.html": '<!doctype html><a href="/week1">week 1</a>',
    "week1/index.html": """<!doctype html><link rel="stylesheet" href="/site.css"><h1>école</h1>
        <script>localStorage.visits = 1 + +(localStorage.visits ?? 0)</script>
        <script type="module" src="/js/main.mjs"></script>""",
    "site.css": "h1 { color: rgb(1, 2, 3) }",
    "js/main.mjs": """import { load } from "./load.mjs";
        await WebAssembly.instantiateStreaming(fetch("/empty.wasm"));
        document.body.append(Object.assign(document.createElement("p"), { textContent: await load() }));""",
    "js/load.mjs": 'export const load = async () => (await (await fetch("/data.json")).json()).word;',
    "data.json": '{"word": "élève"}',
    "empty.wasm": b"\0asm\1\0\0\0",
    "worker.js": "",
}
CALLS = """async (urls) => {
    const outcome = (promise) => promise.then(() => "allowed", () => "refused");
    const calls = urls.map((url) => fetch(url, { mode: "no-cors" }));
    for (const url of urls) {
        for (const tag of ["iframe", "img", "script"]) {
            const element = Object.assign(document.createElement(tag), { src: url });
            document.body.append(element);
            await new Promise((done) => (element.onload = element.onerror = done));
        }
        const form = Object.assign(document.createElement("form"), { action: url });
        document.body.append(form);
        form.submit();
        await new Promise((done) => document.addEventListener("securitypolicyviolation",
            (event) => event.effectiveDirective === "form-action" && done()));
    }
    return Promise.all([...calls, navigator.serviceWorker.register("/worker.js")].map(outcome));
}"""


async def test_in_chromium_a_site_works_whole_and_reaches_nothing_else(served):
    await served.publish("courses", {f"maths/{name}": data for name, data in SITE.items()})
    await served.publish("marks", {"index.html": "private"})
    gateway, page, calls = served.gateway, await served.enter(browser_page()), []
    await page.goto(gateway.url("courses"))
    await page.get_by_text("maths/").click()
    await page.get_by_text("week 1").click()
    assert await page.locator("p").inner_text() == "élève"
    assert page.url == gateway.url("courses/maths", site=True) + "week1/"
    await page.goto(gateway.url("courses/maths/week1/") + "#top")
    heading = "h1 => [h1.textContent, getComputedStyle(h1).color, localStorage.visits, location.hash]"
    assert await page.locator("h1").evaluate(heading) == ["école", "rgb(1, 2, 3)", "2", "#top"]
    assert page.troubles == []
    known = await page.evaluate("""JSON.stringify([location.href, document.referrer, document.cookie,
        performance.getEntries(), navigation.entries().map((entry) => entry.url)])""")
    assert gateway.origins.secret not in known

    async def neighbour(request):
        calls.append(request.path)
        return web.Response(text=f'<a href="{gateway.url("marks/")}">open</a>', content_type="text/html")

    (other := web.Application()).router.add_get("/", neighbour)
    other_url = f"http://{await served.enter(listening(other, LOOPBACK))}/"
    urls = [other_url, gateway.url("marks/"), gateway.url("marks", site=True)]
    assert await page.evaluate(CALLS, urls) == ["refused"] * 4
    assert await page.evaluate("fetch('/..%2f..%2fmarks/').then((answer) => answer.status)") == 404
    assert not calls and not any("marks" in one.name for one in served.agent.subscriber.requests.values())
    await page.goto(other_url)
    await page.get_by_text("open").click()
    await page.get_by_text("private").wait_for()
    assert await page.evaluate("localStorage.length") == 0
