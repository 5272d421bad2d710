"""Notifications, over a real message bus of the test's own."""

# ruff: noqa: F722, F821 (D-Bus signatures are written as annotations)

import shutil
import subprocess
import sys

import pytest

from machine.tasks import Tasks
from sidehop.page.desktop import notices
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up

NAME = "<b>bold & <a href='x'>"


@pytest.fixture
async def shown(tmp_path_factory, monkeypatch):
    """The title and body of each notice."""
    if sys.platform != "linux" or not shutil.which("dbus-daemon"):
        pytest.skip("needs dbus-daemon")
    from dbus_fast.aio import MessageBus
    from dbus_fast.service import ServiceInterface, dbus_method

    class Desktop(ServiceInterface):
        @dbus_method()
        def Notify(
            self, app: "s", old: "u", icon: "s", title: "s", body: "s", acts: "as", hints: "a{sv}", ms: "i"
        ) -> "u":
            shown.append((title, body))
            return len(shown)

    shown, address = [], f"--address=unix:tmpdir={tmp_path_factory.mktemp('bus')}"
    command = ["dbus-daemon", "--session", "--nofork", "--print-address", address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", daemon.stdout.readline().strip())
            bus = await MessageBus().connect()
            bus.export("/org/freedesktop/Notifications", Desktop("org.freedesktop.Notifications"))
            await bus.request_name("org.freedesktop.Notifications")
            yield shown
            bus.disconnect()
        finally:
            daemon.terminate()


async def test_a_name_stays_out_of_the_markup_and_a_subscription_makes_one_notice(
    tmp_path, shown, monkeypatch
):
    monkeypatch.setattr(notices, "QUIET_S", 0.0)
    monkeypatch.setattr("agent.subscriptions.catch_up.MAX_BATCH_FILES", 10)
    for number in range(60):
        made_up(tmp_path / "news" / f"{number:02}", 100)
    async with coordinator_in(tmp_path / "hub") as service, agent_in(tmp_path / "me", service) as me:
        await service.publisher.publish_path(made_up(tmp_path / "one", 2000), NAME)
        await service.publisher.publish_path(tmp_path / "news", "news")
        notices.Notices(me, tasks := Tasks())
        await me.subscriptions.add("news/", str(tmp_path / "my news"), 0, new_only=False)
        await eventually(lambda: shown)
        await fetched(me, NAME, tmp_path / "mine")
        await eventually(lambda: len(shown) > 1)
        await tasks.stop()
    assert shown[0][0].endswith(" and 59 more") and shown[0][1] == "60 files, 6.0 kB."
    assert shown[1:] == [(f"Arrived: {NAME}", "1 file, 2.0 kB.")]
