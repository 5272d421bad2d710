"""A WebSocket as an ordered channel of frames, which can be sent without waiting."""

import asyncio
from contextlib import suppress

import aiohttp
from aiohttp import web

from machine.network.client import LINK_ERRORS
from protocol.errors import Unreachable
from protocol.wire import MAX_FRAME_BYTES

WebSocket = aiohttp.ClientWebSocketResponse[bool] | web.WebSocketResponse[bool]

_MAX_BACKLOG_BYTES = 2 * MAX_FRAME_BYTES
_FLUSH_S = 1.0


class FrameChannel:
    """Sends and receives frames in order over a WebSocket, with a bounded backlog."""

    def __init__(self, socket: WebSocket) -> None:
        self._socket = socket
        self._backlog: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._backlog_bytes = 0
        self._writer = asyncio.create_task(self._write())

    def send(self, frame: bytes) -> None:
        """Queue a frame. A reader that falls too far behind is hung up on, and catches up by reconnecting."""
        self._backlog_bytes += len(frame)
        if self._backlog_bytes > _MAX_BACKLOG_BYTES:
            self._writer.cancel()
        elif not self._writer.done():
            self._backlog.put_nowait(frame)

    async def receive(self) -> bytes:
        with suppress(*LINK_ERRORS):
            message = await self._socket.receive()
            if message.type is aiohttp.WSMsgType.BINARY:
                return bytes(message.data)
        raise Unreachable("the connection closed")

    def hang_up(self) -> None:
        """Close, after sending what is queued."""
        self._backlog.put_nowait(None)

    async def close(self) -> None:
        self.hang_up()
        try:
            await asyncio.wait([self._writer], timeout=_FLUSH_S)
        finally:
            self._writer.cancel()

    async def _write(self) -> None:
        try:
            with suppress(*LINK_ERRORS):
                while (frame := await self._backlog.get()) is not None:
                    await self._socket.send_bytes(frame)
                    self._backlog_bytes -= len(frame)
        finally:
            with suppress(*LINK_ERRORS):
                async with asyncio.timeout(_FLUSH_S):
                    await self._socket.close()
