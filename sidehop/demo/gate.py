"""A TCP forwarder that opens and closes, standing in for two devices coming in and out of range."""

import asyncio
from contextlib import suppress

from machine.network.accepting import serve
from machine.network.listener import Admission, Listener
from protocol.address import Address


class Gate:
    """Forwards connections to one agent, but only while it is open."""

    def __init__(self, target: Address) -> None:
        self.address = Address("127.0.0.1", 0)
        self._target = target
        self._is_open = False
        self._connections: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> "Gate":
        listener = Listener.on(self.address, Admission())
        self.address = Address("127.0.0.1", listener.getsockname()[1])
        self._server = await serve(
            listener, lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(), self._accept)
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.close()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def open(self) -> None:
        self._is_open = True

    def close(self) -> None:
        self._is_open = False
        for connection in self._connections:
            connection.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = asyncio.create_task(self._forward(reader, writer))
        self._connections.add(connection)
        connection.add_done_callback(self._connections.discard)
        connection.add_done_callback(lambda _: writer.close())

    async def _forward(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._is_open:
            with suppress(OSError):
                far_reader, far_writer = await asyncio.open_connection(*self._target)
                await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError):
                while data := await reader.read(2**16):
                    await self._pass_on(data, writer)
        finally:
            writer.close()

    async def _pass_on(self, data: bytes, writer: asyncio.StreamWriter) -> None:
        writer.write(data)
        await writer.drain()
