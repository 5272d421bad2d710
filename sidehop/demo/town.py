"""Real agent processes whose contacts open and close on a schedule: a field trial in a minute."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import combinations
from pathlib import Path
from random import Random
from typing import Any, Self

from coordinator.record.status_types import TrialTerms
from protocol.units import DAY_S, HOUR_S
from sidehop.demo.gate import Gate
from sidehop.demo.processes import Process

PATIENCE_S = 8
SEGMENT_BYTES = 1_000_000
SLOTS = 6
FRIENDS_APART_S = 7.0
STRANGERS_APART_S = 20.0
TOGETHER_S = (2.0, 3.0)
# A free uplink fills the seeds. It would also fetch each request at once, before any peer could give.
_AGENT_OPTIONS = "--storage", str(SLOTS * SEGMENT_BYTES), "--unmetered", "--no-early"


class Town:
    """Two circles of friends, and a few pairs that cross between them."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self.agents: dict[str, Process] = {}
        self._folder = folder
        self._names = names
        self._stack = AsyncExitStack()
        self._gates: list[tuple[Gate, float]] = []

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            enter, names, half = stack.enter_async_context, self._names, len(self._names) // 2
            options = "--patience", f"{PATIENCE_S}s", "--segment-size", str(SEGMENT_BYTES)
            self.coordinator = await enter(Process("coordinator", self._folder / "town", *options))
            token = await self.coordinator.call("invite", valid_s=HOUR_S, address=None, uses=len(names))
            apart_s = {
                pair: FRIENDS_APART_S
                for circle in (names[:half], names[half:])
                for pair in combinations(circle, 2)
            }
            apart_s |= dict.fromkeys(zip(names[:half:2], names[half::2], strict=False), STRANGERS_APART_S)
            self._peer_counts = Counter(name for pair in apart_s for name in pair)
            for name in names:
                words = ["--join", token, "--label", name, *_AGENT_OPTIONS]
                for earlier in [one for one, other in apart_s if other == name]:
                    gate = await enter(Gate(self.agents[earlier].address))
                    self._gates.append((gate, apart_s[earlier, name]))
                    words += ["--peer", str(gate.address)]
                folder = self._folder / f"resident-{len(self.agents)}"
                self.agents[name] = await enter(Process("agent", folder, *words))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def introduce(self) -> None:
        """Have every pair meet once. A plan that knows of no contacts gives all devices the same seeds."""
        for gate, _ in self._gates:
            gate.open()
        for name, agent in self.agents.items():
            await agent.until("it had met its peers", partial(_has_peers, self._peer_counts[name]))
        await asyncio.sleep(TOGETHER_S[0])
        for gate, _ in self._gates:
            gate.close()

    async def start_trial(self, periods: Sequence[tuple[str, float]], every_s: float) -> None:
        """Start a trial in which each device makes a request about every `every_s`."""
        terms = TrialTerms(
            "town", list(periods), None, None, 0.0, DAY_S / every_s, 0.8, 1, None, 40, SEGMENT_BYTES
        )
        await self.coordinator.call("start_trial", terms=terms)

    async def mingle(self, seed: int = 1) -> None:
        """Open and close the agents' contacts, until cancelled."""

        async def meet(gate: Gate, apart_s: float, random: Random) -> None:
            try:
                while True:
                    await asyncio.sleep(random.expovariate(1 / apart_s))
                    gate.open()
                    await asyncio.sleep(random.uniform(*TOGETHER_S))
                    gate.close()
            finally:
                gate.close()

        await asyncio.gather(*(meet(*pair, Random(f"{seed} {at}")) for at, pair in enumerate(self._gates)))


def _has_peers(count: int, status: Any) -> bool:
    return len(status["peers"]) == count
