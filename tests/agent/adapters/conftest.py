import shutil
import subprocess
import sys

import pytest


@pytest.fixture
def bus(tmp_path_factory, monkeypatch):
    """A real message bus with nothing on it, in place of the system's."""
    if sys.platform != "linux" or not shutil.which("dbus-daemon"):
        pytest.skip("needs dbus-daemon")
    address = f"unix:path={tmp_path_factory.mktemp('bus')}/bus"
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
    command = ["dbus-daemon", "--session", "--nofork", "--print-address", f"--address={address}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as daemon:
        daemon.stdout.readline()
        yield daemon
        daemon.kill()
