"""25 real agents, each in a network namespace, that find each other by mDNS through loss and a partition.

All of it is inside one namespace of the test's own. Run as a module, this file is what happens there.
"""

import asyncio
import ctypes
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from sidehop.cli.local.client import LocalClient
from sidehop.demo import processes
from sidehop.demo.processes import Process
from tests.support.namespace import enter, run_isolated, sh
from tests.support.real import made_up

CROWD = 25
SIZE = 5_000_000


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_crowd_gets_a_file_from_one_seed_through_loss_and_a_partition(tmp_path):
    inside = run_isolated("tests.faults.test_crowd", tmp_path, tools=["nft"])
    expected = f"{(CROWD - 1) * SIZE} bytes from peers, 0 from the origin\n"
    assert inside.stdout == expected, inside.stderr[-3000:]


def in_own_namespace(number):
    """A command prefix. `radio` reaches the others and loses 5% of packets; `cell` the coordinator."""
    outside = f"nsenter --net=/proc/{os.getpid()}/ns/net"
    script = f"""
        ip link set lo up
        ip link add radio type veth peer name radio{number} netns {os.getpid()}
        ip link add cell type veth peer name cell{number} netns {os.getpid()}
        ip address add 192.0.2.{number + 1}/24 dev radio
        ip address add 198.51.100.{number + 2}/24 dev cell
        ip link set radio up
        ip link set cell up
        {outside} ip link set radio{number} master side{number % 2} up
        {outside} ip link set cell{number} master tower up
        nft 'table inet air {{ chain loss {{
            type filter hook input priority 0; iifname radio numgen random mod 100 < 5 drop;
        }}; }}'
        exec "$@"
    """
    return ["unshare", "--net", "sh", "-ec", script, "sh"]


class Resident(Process):
    async def call(self, operation, **arguments):
        """Its local port is on its own loopback, so a thread of ours steps into its namespace."""

        def inside():
            with Path(f"/proc/{self.child.pid}/ns/net").open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return LocalClient(self.folder, "agent").call(operation, object, **arguments)

        with ThreadPoolExecutor(1) as thread:
            return await asyncio.wrap_future(thread.submit(inside))


async def crowd(folder):
    enter()
    sh("""
        for bridge in side0 side1 tower; do
            ip link add $bridge up type bridge mcast_snooping 0
        done
        ip address add 198.51.100.1/24 dev tower
        ip link add path0 type veth peer name path1
        ip link set path0 master side0
        ip link set path1 master side1 up
    """)
    async with AsyncExitStack() as stack:
        coordinator = await stack.enter_async_context(
            Process("coordinator", folder / "hub", "--listen", "198.51.100.1:7420")
        )
        await coordinator.call("publish_path", source=str(film := made_up(folder / "film", SIZE)), name=None)
        token = await coordinator.call("invite", valid_s=900, address=None, uses=CROWD)
        agents, command = [], processes.SIDEHOP
        for number in range(CROWD):
            processes.SIDEHOP = [*in_own_namespace(number), *command]
            words = f"--join {token} --discovery mdns --listen 192.0.2.{number + 1}:7421 --relay-only"
            # Otherwise the side that is cut off from the seed would download its own copy early.
            agents.append(Resident("agent", folder / f"agent{number}", *words.split(), "--no-early"))
            stack.callback(agents[-1].child.stdin.close)
        sides, everyone = (agents[::2], agents[1::2]), CROWD - 1
        for side in sides:
            for agent in side:
                await agent.until(
                    "its side had met", lambda status, side=side: len(status["peers"]) == len(side) - 1, 300
                )
        await agents[0].call("pin", name="film", wait_s=0)
        for agent in agents[1:]:
            await agent.call("get", name="film", target={"path": str(agent.folder / "copy")}, patience_s=3600)
        for agent in sides[0]:
            await agent.until("it had the file", lambda status: not status["open_requests"], 200)
        assert not any((agent.folder / "copy").exists() for agent in sides[1])

        await asyncio.sleep(20)  # Until the questions that mDNS asks at its start are over.
        sh("ip link set path0 up")
        statuses = [
            await agent.until(
                "all had met", lambda one: len(one["peers"]) == everyone and not one["open_requests"], 400
            )
            for agent in agents
        ]
        sh("ip link set path0 down")
        for side in sides:
            await side[0].until(
                "it had lost the other side", lambda status, side=side: len(status["peers"]) < len(side)
            )
    assert all((agent.folder / "copy").read_bytes() == film.read_bytes() for agent in agents[1:])
    assert not any("Traceback" in log.read_text() for log in folder.glob("*.log"))
    sizes = [status["bytes"] for status in statuses[1:]]
    # A device that asks late may already have picked some of it up, for a neighbour.
    carried_bytes = sum(min(one["local"], one["relay_fill"] + one["seed_fill_peers"]) for one in sizes)
    print(
        carried_bytes + sum(one["seed"] + one["relay"] for one in sizes),
        "bytes from peers,",
        sum(one["origin"] + one["seed_fill_origin"] for one in sizes),
        "from the origin",
    )


if __name__ == "__main__":
    asyncio.run(crowd(Path(sys.argv[1])))
