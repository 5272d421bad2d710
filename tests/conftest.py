import os
import signal

import pytest
from hypothesis import settings

from sidehop.cli.main import run
from tests.support.real import Result

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the programs that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Otherwise each file that a test's agent gets would be announced on the developer's desktop.
os.environ["DBUS_SESSION_BUS_ADDRESS"] = "unix:path=/nonexistent"


@pytest.fixture
def cli(capsys):
    """The command line in this process, for the commands that start no daemon."""

    def call(*words):
        capsys.readouterr()
        code = run([str(word) for word in words])
        return Result(code, *capsys.readouterr())

    return call
