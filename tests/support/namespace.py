"""A network namespace of a test's own, which keeps multicast off this machine's interfaces."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

_ISOLATED = ["unshare", "--map-root-user", "--net"]


def run_isolated(module, folder, *, tools=(), limit_s=None):
    """Run a module there, with the folder as its argument."""
    tools = ("unshare", "ip", *tools)
    if not all(map(shutil.which, tools)) or subprocess.run([*_ISOLATED, "true"]).returncode:
        pytest.skip(f"needs Linux network namespaces, and {', '.join(tools)}")
    return subprocess.run(
        [*_ISOLATED, sys.executable, "-m", module, folder],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=limit_s,
    )


def enter():
    """The module's first step. It goes no further on a machine's real network."""
    assert subprocess.run(["ip", "-o", "address"], capture_output=True, check=True).stdout == b""
    sh("ip link set lo up")


def sh(script):
    subprocess.run(["sh", "-ec", script], check=True)
