"""Calls on Linux's D-Bus: the system's, where BlueZ and NetworkManager are, or the desktop's."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from dbus_fast import BusType, DBusFastError, Message, MessageFlag, MessageType, Variant, unpack_variants
from dbus_fast.aio import MessageBus

CALL_S = 25.0
PROPERTIES = "org.freedesktop.DBus.Properties"

_ABSENT = ("NoBus", "ServiceUnknown", "NameHasNoOwner")
_DENIED = ("AccessDenied", "PermissionDenied", "NotAuthorized")


class BusError(Exception):
    """A D-Bus call failed. It tells an absent daemon from a denied permission."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(text or name)
        self.name = name.rpartition(".")[2]
        self.is_absent = self.name in _ABSENT
        self.is_denied = self.name in _DENIED


class Service:
    """One daemon, over a connection that is made on first use, and again after it breaks."""

    def __init__(self, name: str, *, session_bus: str | None = None) -> None:
        self._name = name
        self._session_bus = session_bus
        self._bus: MessageBus | None = None

    async def connection(self) -> MessageBus:
        if not (self._bus and self._bus.connected):
            self.close()
            async with _bus_errors("NoBus"):
                self._bus = MessageBus(self._session_bus, BusType.SYSTEM)
                await self._bus.connect()
            # If nobody looks at why a connection ended, asyncio logs it with a traceback.
            self._ending = asyncio.ensure_future(self._bus.wait_for_disconnect())  # type: ignore[no-untyped-call]
            self._ending.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
        assert self._bus
        return self._bus

    async def reply(self, path: str, interface: str, member: str, signature: str = "", *body: Any) -> Message:
        bus = await self.connection()
        # The owner may have stopped a system daemon on purpose. A desktop's are meant to start on demand.
        flags = MessageFlag.NONE if self._session_bus else MessageFlag.NO_AUTOSTART
        message = Message(
            self._name, path, interface, member, flags=flags, signature=signature, body=list(body)
        )
        async with _bus_errors("NoReply"):
            reply = await bus.call(message)
        if reply.message_type is MessageType.ERROR:
            raise BusError(reply.error_name or "", " ".join(map(str, reply.body)))
        return reply

    async def call(self, path: str, interface: str, member: str, signature: str = "", *body: Any) -> Any:
        """The first value that it returns, if any."""
        values = (await self.reply(path, interface, member, signature, *body)).body
        return unpack_variants(values[0]) if values else None

    async def properties(self, path: str, interface: str) -> dict[str, Any]:
        properties: dict[str, Any] = await self.call(path, PROPERTIES, "GetAll", "s", interface)
        return properties

    async def set(self, path: str, interface: str, name: str, value: Variant) -> None:
        await self.call(path, PROPERTIES, "Set", "ssv", interface, name, value)

    def close(self) -> None:
        if self._bus:
            self._bus.disconnect()
            self._bus = None


@asynccontextmanager
async def _bus_errors(name: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(CALL_S):
            yield
    except (OSError, EOFError, DBusFastError) as error:
        raise BusError(name, "the system bus does not answer") from error
