"""Promises 8 and 9 with real processes, on a real exFAT disk that is small, and is unmounted."""

import asyncio
import os
import shutil
import signal
import subprocess
import urllib.request

import pytest

from sidehop.demo.processes import SIDEHOP
from tests.support.real import eventually, files_in, made_up

pytestmark = pytest.mark.long

MB = 1_000_000


class Stick:
    def __init__(self, folder):
        self.path, image = folder / "stick", folder / "stick.img"
        self.path.mkdir()
        image.write_bytes(bytes(30 * MB))
        run("mkfs.exfat", image)
        self.device = run("losetup", "--find", "--show", image).strip()

    def mount(self):
        run("mount.exfat-fuse", self.device, self.path)

    def unmount(self):
        run("umount", self.path)

    def files(self, folder):
        return {name: data for name, data in files_in(self.path / folder).items() if ".sidehop-" not in name}


def run(*words):
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


@pytest.fixture
def stick(tmp_path):
    if not all(map(shutil.which, ["mkfs.exfat", "mount.exfat-fuse"])) or os.geteuid():
        pytest.skip("needs root, exfatprogs and exfat-fuse")
    stick = Stick(tmp_path)
    try:
        stick.mount()
        yield stick
    finally:
        subprocess.run(["umount", "--lazy", stick.path], capture_output=True)
        run("losetup", "--detach", stick.device)


async def publish(fleet, files):
    for name, data in files.items():
        (path := fleet.folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    published = await fleet.run("publish", "coordinator", fleet.folder / "source" / name.partition("/")[0])
    assert published.code == 0, published.err
    return published


async def paid_bytes(fleet):
    return (await fleet.run("status", "ann", "--json")).json()["uplink_bytes"]["metered_origin"]


async def shown(fleet, command, phrase):
    async with asyncio.timeout(30):
        while phrase not in (await fleet.run(command, "ann")).out:
            await asyncio.sleep(0.1)


async def test_each_file_gets_a_name_of_its_own_on_exfat_and_keeps_it(stick, fleet):
    names = ["README.txt", "readme.txt", "Week 1: intro?.pdf", "Week 1_ intro_.pdf", "Q?/CON", "É", "é/x"]
    assert "readme.txt" in (await publish(fleet, {f"course/{name}": name.encode() for name in names})).err
    await fleet.join("ann", "--storage", "0")
    got = await fleet.run("get", "ann", "course", "-o", stick.path / "got", "--wait", "0")
    assert got.code == 0 and got.err.index("is saved as") < got.err.find("%") % len(got.err)
    saved = ["README.txt", "readme (1).txt", "Week 1_ intro_ (1).pdf", names[3], "Q_/CON_", "É", "é (1)/x"]
    assert stick.files("got") == dict(zip(saved, map(str.encode, names), strict=True))

    await fleet.run("subscribe", "ann", "course", "-o", stick.path / "mirror", "--wait", "0")
    await eventually(lambda: sorted(stick.files("mirror").values()) == sorted(map(str.encode, names)))
    before = stick.files("mirror")
    await publish(fleet, {f"course/{name}": name.encode() + b"2" for name in names})
    await eventually(lambda: stick.files("mirror") == {name: data + b"2" for name, data in before.items()})

    refused = await fleet.run("get", "ann", "film", "-o", stick.path / "a:b", "--wait", "0")
    refused.assert_refused("cannot hold that name")


async def test_a_small_disk_is_paid_for_once(stick, fleet):
    await publish(fleet, {"large": bytes(40 * MB)})
    await fleet.join("ann", "--storage", "0")
    (await fleet.run("get", "ann", "large", "-o", stick.path, "--wait", "0")).assert_refused(
        "no room", code=1
    )
    await fleet.run("subscribe", "ann", "large", "-o", stick.path / "mirror", "--wait", "0")
    await shown(fleet, "subscriptions", "no room")
    assert await paid_bytes(fleet) == 0

    get = "get", "ann", "film", "-o", stick.path
    await fleet.run(*get, "--background")
    filler = made_up(stick.path / "filler", shutil.disk_usage(stick.path).free - 5 * MB)
    failed = await fleet.run(*get, "--wait", "0")
    assert failed.code == 1 and "make room" in failed.err and "kept for 7d" in failed.err
    filler.unlink()
    for _ in range(2):
        assert (await fleet.run(*get, "--wait", "0")).code == 0
    url = (await fleet.run("url", "ann", "film")).out.strip()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert await asyncio.to_thread(lambda: direct.open(url).read()) == fleet.film.read_bytes()
    assert (stick.files(""), await paid_bytes(fleet)) == ({"film": fleet.film.read_bytes()}, 7 * MB)
    assert not list(stick.path.glob(".*"))


async def test_nothing_lands_under_the_mount_point_while_the_disk_is_away(stick, fleet):
    await publish(fleet, {"news/1": b"one"})
    ann = await fleet.join("ann", "--storage", "0")
    await fleet.run("subscribe", "ann", "news", "-o", stick.path, "--wait", "0")
    await eventually(lambda: stick.files("") == {"1": b"one"} and not list(stick.path.glob(".*")))
    await ann.until("its request had ended", lambda status: not status["open_requests"])
    stick.unmount()
    await publish(fleet, {"news/2": b"two"})
    await shown(fleet, "subscriptions", "waiting for the disk")
    await ann.__aexit__()
    await fleet.start("agent", "ann", "--storage", "0")
    asked = await fleet.run("get", "ann", "film", "-o", stick.path, "--wait", "0", "--background")
    assert asked.code == 0
    await shown(fleet, "status", f"waiting for the disk at {stick.path}")
    assert (list(stick.path.iterdir()), await paid_bytes(fleet)) == ([], 0)
    stick.mount()
    await eventually(lambda: stick.files("") == {"1": b"one", "2": b"two", "film": fleet.film.read_bytes()})


async def test_a_subscription_is_whole_although_its_command_is_interrupted(fleet):
    await publish(fleet, {f"many/{number}": b"%d" % number for number in range(400)})
    await fleet.join("ann")
    words = "subscribe", "many", "-o", (mirror := fleet.folder / "mirror"), "--wait", "0"
    with subprocess.Popen([*SIDEHOP, *words, "--dir", fleet.folder / "ann"]) as command:
        await shown(fleet, "subscriptions", "many/")
        command.send_signal(signal.SIGINT)
    await eventually(lambda: len(list(mirror.glob("[0-9]*"))) == 400, 60)
