"""Real mDNS, in a network namespace of the test's own. Run as a module, this file is what happens there."""

import asyncio
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sidehop.demo.processes import Process
from tests.support.real import made_up

ISOLATED = ["unshare", "--map-root-user", "--net"]


def test_agents_find_each_other_when_a_network_appears(tmp_path):
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a Linux network namespace, to keep multicast off this machine's own interfaces")
    inside = subprocess.run(
        [*ISOLATED, sys.executable, "-m", "tests.sidehop.test_mdns", tmp_path],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert inside.stdout == "3000000 bytes from the seed\n", inside.stderr


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


async def meet_by_mdns(folder):
    assert subprocess.run(["ip", "-o", "address"], capture_output=True, check=True).stdout == b""
    ip("link set lo up")
    async with Process("coordinator", folder / "coordinator") as coordinator:
        await coordinator.call("publish_path", source=str(made_up(folder / "film", 3_000_000)), name=None)

        async def agent(name, *options):
            token = await coordinator.call("invite", valid_s=60, address=None)
            return Process(
                "agent",
                folder / name,
                "--join",
                token,
                "--discovery",
                "mdns",
                "--listen",
                "0.0.0.0:0",
                *options,
            )

        async with await agent("seed", "--unmetered") as seed, await agent("sub", "--storage", "0") as sub:
            request = await sub.call(
                "get", name="film", target={"path": str(folder / "out")}, patience_s=3600
            )
            assert (await sub.call("status"))["peers"] == []
            ip("link add near type veth peer name far")
            ip("link set far up")
            ip("link set near up")
            ip("address add 192.0.2.1/24 dev near")
            request = await sub.call("follow", request=request["id"], limit_s=90)
            await asyncio.to_thread(seed.stop)
            await sub.until("it lost the seed", lambda status: not status["peers"])
            ip("link delete near")  # Its goodbye now has no network to go out on.
    assert not any("Traceback" in log.read_text() for log in folder.glob("*.log"))
    print(request["bytes"]["seed"], "bytes from the seed")


if __name__ == "__main__":
    asyncio.run(meet_by_mdns(Path(sys.argv[1])))
