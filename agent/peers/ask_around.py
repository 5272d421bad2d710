"""Putting one question to many peers."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from protocol.errors import JobFailed
from protocol.identity import DeviceId

AT_ONCE = 8


async def ask_around(
    peers: Iterable[DeviceId], ask: Callable[[DeviceId], Awaitable[None]], limit_s: float
) -> None:
    """Several are asked together, so that a slow one holds up no other. Those that fail are passed over."""
    turns = asyncio.Semaphore(AT_ONCE)

    async def ask_in_turn(peer: DeviceId) -> None:
        with suppress(JobFailed):
            async with turns:
                await ask(peer)

    with suppress(TimeoutError):
        async with asyncio.timeout(limit_s):
            await asyncio.gather(*map(ask_in_turn, list(peers)))
