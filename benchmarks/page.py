"""What the agent's page costs in CPU time with a large catalogue: the real agent, in the emulator.

python benchmarks/page.py [--files N]
"""

import argparse
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import cast

from agent.adapters.run import RunningAgent
from agent.settings import AgentSettings
from coordinator.policies.names import POLICIES
from coordinator.settings import CoordinatorSettings
from emulator.world.links import IDEAL
from emulator.world.world import World
from machine.tasks import Tasks
from sidehop.page.library.listing import Library
from sidehop.page.library.nearby import Nearby

FILE_BYTES = 4000
IN_FOLDER = 100


def browse(files: int, measure: Callable[[str, Callable[[], object]], None]) -> None:
    """A device that stores one file looks through them all. `measure` runs each step."""
    world = World(CoordinatorSettings(POLICIES["adaptive"]), IDEAL, 1, lambda *_: None)
    with world.running():
        loop = world.loop
        world.publish({f"all/{at // IN_FOLDER}/École {at}.pdf": FILE_BYTES for at in range(files)})
        world.enrol("me", AgentSettings(FILE_BYTES, relay_only=True))
        agent = world.agents["me"]
        loop.advance(loop.now() + 1)
        loop.complete(agent.pin("all/0/École 0.pdf", 0))

        async def refresh() -> None:
            agent.off_grid.fetcher.refresh(for_owner=True)

        loop.complete(refresh())
        loop.advance(loop.now() + 600)
        assert agent.catalogue.is_known and agent.store.held
        running = cast(RunningAgent, SimpleNamespace(agent=agent, radios=None))
        library = Library(agent, Nearby(running, Tasks()), lambda name: None)

        def screen(folder: str, search: str, start: int = 0) -> Callable[[], object]:
            def step() -> None:
                assert loop.complete(library.screen(folder, search, start)).rows

            return step

        measure("the first screen", screen("", ""))
        measure("the first screen again", screen("", ""))
        measure("a folder", screen("all/1/", ""))
        measure("the first search", screen("", "ecole 1"))
        measure("its next screen", screen("", "ecole 1", 25))
        measure("another search", screen("", "ecole 2"))
        measure("the cost of a folder", lambda: loop.complete(library.cost("all/1/")))
        measure("the cost of everything", lambda: loop.complete(library.cost("")))


def _show_time(what: str, step: Callable[[], object]) -> None:
    began_s = time.process_time()
    step()
    print(f"{what:24} {1000 * (time.process_time() - began_s):7.1f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100_000)
    browse(parser.parse_args().files, _show_time)
