"""Real agent processes that are all in range of each other, and stay so."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

import msgspec

from protocol.accounting import Ledger
from protocol.units import HOUR_S
from sidehop.demo.processes import LIMIT_S, Process


class Room:
    """A coordinator, and agents with empty stores on metered uplinks that have each met all the others."""

    def __init__(self, folder: Path, names: Sequence[str], *agent_options: str) -> None:
        self.agents: dict[str, Process] = {}
        self._folder = folder
        self._names = names
        self._agent_options = agent_options
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            enter, count = stack.enter_async_context, len(self._names)
            self.coordinator = await enter(Process("coordinator", self._folder / "room"))
            token = await self.coordinator.call("invite", valid_s=HOUR_S, address=None, uses=count)
            for name in self._names:
                words = ["--join", token, "--label", name, *self._agent_options]
                for earlier in self.agents.values():
                    words += ["--peer", str(earlier.address)]
                self.agents[name] = await enter(Process("agent", self._folder / name, *words))
            for agent in self.agents.values():
                await agent.until("all had met", lambda s: s["online"] and len(s["peers"]) == count - 1)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def subscribe(self, prefix: str, patience_s: float) -> list[Path]:
        """Subscribe every agent, and return the folders that their files go to."""
        folders = [self._folder / f"{name}-files" for name in self.agents]
        for agent, folder in zip(self.agents.values(), folders, strict=True):
            terms = {"folder": str(folder.resolve()), "patience_s": patience_s, "new_only": False}
            await agent.call("subscribe", prefix=prefix, **terms)
        return folders

    async def until_delivered(self, size_bytes: int, limit_s: float = LIMIT_S) -> None:
        """Wait until every agent has had that much for its requests, and has none open."""
        await asyncio.gather(
            *(
                agent.until(
                    "it had the file",
                    lambda s: not s["open_requests"] and Ledger(**s["bytes"]).total >= size_bytes,
                    limit_s,
                )
                for agent in self.agents.values()
            )
        )

    async def ledgers(self) -> dict[str, Ledger]:
        return {
            name: msgspec.convert((await agent.call("status"))["bytes"], Ledger)
            for name, agent in self.agents.items()
        }
