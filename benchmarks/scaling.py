"""What ten times as much costs in CPU time and memory: the real agents and coordinator, in the emulator.

python benchmarks/scaling.py [--size N] [STORY ...]

Each story is run with N (300 by default) and with ten times N, each in a process of its own.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from itertools import combinations

from agent.requests.request import Request, State, Target
from agent.settings import AgentSettings
from coordinator.policies.names import POLICIES
from coordinator.settings import CoordinatorSettings
from emulator.world.links import Links
from emulator.world.world import World
from protocol.units import DAY_S

SEGMENT_BYTES = 2_000_000
PAGE_BYTES = 4000
FILES_PER_SEGMENT = 3
"""The stories of folders have so many times N files, since a file costs less than a segment."""
LIMIT = 12


class Fleet:
    def __init__(self) -> None:
        self.world = World(CoordinatorSettings(POLICIES["adaptive"]), Links(), 1, lambda *_: None)

    def add(self, *devices: str, quota_bytes: int = 0) -> None:
        for device in devices:
            self.world.enrol(device, AgentSettings(quota_bytes))
        self.wait(1)

    def wait(self, duration_s: float) -> None:
        self.world.loop.advance(self.world.loop.now() + duration_s)

    def until(self, holds: Callable[[], object]) -> None:
        give_up_s = self.world.loop.now() + 2 * DAY_S
        while not holds():
            assert self.world.loop.now() < give_up_s, "the story does not end"
            self.wait(10)

    def publish_film(self, size: int) -> int:
        self.world.publish({"all": size * SEGMENT_BYTES})
        return size * SEGMENT_BYTES

    def publish_pages(self, files: int) -> int:
        self.world.publish({f"all/{at // 100}/{at}.html": PAGE_BYTES for at in range(files)})
        return files * PAGE_BYTES

    def seed(self, size_bytes: int) -> None:
        self.add("seed", quota_bytes=size_bytes)
        self.world.loop.complete((seed := self.world.agents["seed"]).pin("all", 0))
        self.until(lambda: seed.store.used_bytes == size_bytes)

    def get(self, device: str, patience_s: float, name: str = "all") -> Request:
        target = Target(name.replace("/", " "))
        return self.world.loop.complete(self.world.agents[device].get(name, target, patience_s))

    def finish(self, *requests: Request) -> None:
        for request in requests:
            self.until(lambda request=request: not request.is_open)
            assert request.state is State.DONE, request.error


def from_origin(fleet: Fleet, size_bytes: int) -> None:
    """Through a store that holds half of it."""
    fleet.add("sub", quota_bytes=size_bytes // 2)
    fleet.finish(fleet.get("sub", 0))


def from_peer(fleet: Fleet, size_bytes: int) -> None:
    fleet.seed(size_bytes)
    fleet.add("sub", quota_bytes=size_bytes)
    fleet.world.air.meet("sub", "seed")
    fleet.finish(request := fleet.get("sub", DAY_S))
    # The plan makes the subscriber a seed too. What it fills while it reads a long listing is then local.
    ledger = fleet.world.agents["sub"].ledger
    assert request.bytes.seed + ledger.seed_fill_peers == size_bytes, (request.bytes, ledger)
    assert request.bytes.local == ledger.seed_fill_peers, (request.bytes, ledger)


def shared(fleet: Fleet, size_bytes: int) -> None:
    fleet.add(*(devices := "abc"), quota_bytes=size_bytes)
    for pair in combinations(devices, 2):
        fleet.world.air.meet(*pair)
    fleet.wait(30)
    fleet.finish(*(fleet.get(device, 0) for device in devices))
    assert fleet.world.network.origin_bytes < 1.2 * size_bytes


def subscription(fleet: Fleet, size: int) -> None:
    size_bytes = fleet.publish_pages(FILES_PER_SEGMENT * size)
    fleet.add("sub", quota_bytes=size_bytes)
    agent = fleet.world.agents["sub"]
    fleet.world.loop.complete(agent.subscriptions.add("all/", "mirror", 60, new_only=False))
    fleet.until(lambda: agent.ledger.origin == size_bytes and not agent.subscriber.is_busy)


def open_requests(fleet: Fleet, size: int) -> None:
    """They wait beside a peer that has none of it, and then turn to the origin."""
    fleet.publish_pages(size)
    fleet.add("sub", "peer")
    fleet.world.air.meet("sub", "peer")
    fleet.finish(*[fleet.get("sub", 3600, name) for name in list(fleet.world.coordinator.catalogue.contents)])


STORIES: dict[str, Callable[[Fleet, int], None]] = {
    "file-from-origin": lambda fleet, size: from_origin(fleet, fleet.publish_film(size)),
    "file-from-peer": lambda fleet, size: from_peer(fleet, fleet.publish_film(size)),
    "file-shared": lambda fleet, size: shared(fleet, fleet.publish_film(size)),
    "folder-from-origin": lambda fleet, size: from_origin(
        fleet, fleet.publish_pages(FILES_PER_SEGMENT * size)
    ),
    "folder-from-peer": lambda fleet, size: from_peer(fleet, fleet.publish_pages(FILES_PER_SEGMENT * size)),
    "folder-shared": lambda fleet, size: shared(fleet, fleet.publish_pages(FILES_PER_SEGMENT * size)),
    "subscription": subscription,
    "open-requests": open_requests,
}


def play(story: str, size: int) -> None:
    with (fleet := Fleet()).world.running():
        STORIES[story](fleet, size)


def measure(story: str, size: int) -> tuple[float, float]:
    """CPU seconds, and the process's peak memory in MB. A small run first does the imports."""
    play(story, 10)
    began_s = time.process_time()
    play(story, size)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - began_s, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=300)
    parser.add_argument("stories", nargs="*", metavar="STORY", help=", ".join(STORIES))
    options, worst = parser.parse_args(), 0.0
    if unknown := set(options.stories) - STORIES.keys():
        parser.error(f"there is no story {unknown.pop()!r}; choose from {', '.join(STORIES)}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for story in options.stories or STORIES:
            (small_s, small_mb), (large_s, large_mb) = (
                pool.apply(measure, (story, times * options.size)) for times in (1, 10)
            )
            worst = max(worst, large_s / small_s, large_mb / small_mb)
            print(
                f"{story:20} CPU {small_s:6.2f} s to {large_s:6.2f} s, {large_s / small_s:4.1f} times; "
                f"peak memory {small_mb:4.0f} MB to {large_mb:4.0f} MB",
                flush=True,
            )
    print(f"the worst ratio is {worst:.1f}, and the target {LIMIT} at most")


if __name__ == "__main__":
    main()
