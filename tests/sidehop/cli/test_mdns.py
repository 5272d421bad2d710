"""Real mDNS, in a network namespace of the test's own. Run as a module, this file is what happens there."""

import asyncio
import sys
from pathlib import Path

import pytest

from sidehop.demo.processes import Process
from tests.support.namespace import enter, run_isolated, sh
from tests.support.real import made_up


@pytest.mark.long
def test_agents_find_each_other_when_a_network_appears(tmp_path):
    inside = run_isolated("tests.sidehop.cli.test_mdns", tmp_path, limit_s=200)
    assert inside.stdout == "3000000 bytes from the seed\n", inside.stderr


async def meet_by_mdns(folder):
    enter()
    async with Process("coordinator", folder / "coordinator") as coordinator:
        await coordinator.call("publish_path", source=str(made_up(folder / "film", 3_000_000)), name=None)

        async def agent(name, *options):
            token = await coordinator.call("invite", valid_s=60, address=None)
            words = f"--join {token} --discovery mdns --listen 0.0.0.0:0"
            return Process("agent", folder / name, *words.split(), *options)

        async with await agent("seed", "--unmetered") as seed, await agent("sub", "--storage", "0") as sub:
            request = await sub.call(
                "get", name="film", target={"path": str(folder / "out")}, patience_s=3600
            )
            assert (await sub.call("status"))["peers"] == []
            sh("""
                ip link add near type veth peer name far
                ip link set far up
                ip link set near up
                ip address add 192.0.2.1/24 dev near
            """)
            request = await sub.call("follow", request=request["id"], limit_s=90)
            await asyncio.to_thread(seed.stop)
            await sub.until("it lost the seed", lambda status: not status["peers"])
            sh("ip link delete near")  # Its goodbye now has no network to go out on.
    assert not any("Traceback" in log.read_text() for log in folder.glob("*.log"))
    print(request["bytes"]["seed"], "bytes from the seed")


if __name__ == "__main__":
    asyncio.run(meet_by_mdns(Path(sys.argv[1])))
