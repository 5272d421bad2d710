"""What the radio logic knows of the world."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from agent.ports import Discovery
from protocol.address import Address
from protocol.direct_link import DirectNetwork, Mode
from protocol.errors import JobFailed
from protocol.identity import DeviceId

AdvertListener = Callable[[Sequence[bytes], int], None]
"""Takes each advert from anyone: the fields of it that may be beacons, and its strength in dBm."""

Forecast = Callable[[Callable[[], None]], Collection[bytes] | None]
"""The records that every scan is sure to hear from its start, and no others, until the callback is called.

None where that cannot be known, as on any real radio. A device that hears nobody is heard by nobody.
"""


class RadioFault(JobFailed):
    """A radio does not work: the cause, and what the owner can do about it."""

    def __init__(self, cause: str, fix: str, *, is_stuck: bool = False) -> None:
        super().__init__(f"{cause}; {fix}")
        self.cause = cause
        self.fix = fix
        self.is_stuck = is_stuck
        """The adapter is there and on, so a reset may help."""

    @classmethod
    def of(cls, error: Exception) -> "RadioFault":
        """Drivers and bindings fail in unlisted ways too, and none may end a part that runs for months."""
        if isinstance(error, RadioFault):
            return error
        return cls(f"unexpected {type(error).__name__} ({error})", "if this lasts, report it as a bug")


class Bluetooth(Protocol):
    """Scans for adverts, and sends this device's own. Each call but `withdraw` raises `RadioFault`."""

    def scanning(self, on_advert: AdvertListener) -> AbstractAsyncContextManager[None]:
        """A new scanner, for the length of the context."""

    async def advertise(self, record: bytes) -> None:
        """See that this record, and no other, is on the air. Cheap if it already is."""

    async def withdraw(self) -> None: ...

    async def reset(self, *, even_if_in_use: bool) -> bool:
        """Switch the adapter off and on, if the system allows it. Says whether that was done."""


class WifiLink(Protocol):
    """A direct Wi-Fi network that this device is on now."""

    @property
    def interface(self) -> str: ...

    async def dropped(self) -> None:
        """Until the link has gone down by itself."""


class Wifi(Protocol):
    """Hosts or joins direct Wi-Fi networks. Each call raises `RadioFault`."""

    async def modes(self) -> set[Mode]: ...

    def linked(self, network: DirectNetwork, mode: Mode) -> AbstractAsyncContextManager[WifiLink]:
        """Be on that network, and serve peers there. The previous network comes back afterwards."""


class Lan(Protocol):
    """Tells which addresses are on a local network that this device shares with its neighbours."""

    def own_host(self) -> str | None:
        """The IPv4 address at which neighbours may reach this device."""

    def leads_to(self, host: str) -> bool:
        """Whether the way there is a local network, and so not the metered link."""


class Connections(Discovery, Protocol):
    """Open, authenticated connections to peers. `PeerLink` works for as long as a peer has one."""

    def address_of(self, peer: DeviceId) -> Address | None: ...

    def peers_on(self, interface: str) -> list[DeviceId]:
        """The peers that have a connection over that direct link."""

    async def call(self, peer: DeviceId, address: Address) -> None:
        """Open a connection. Raises `Unreachable`."""

    def hang_up(self, peer: DeviceId) -> None:
        """Close the connections that `call` opened."""


@dataclass(frozen=True)
class RadioPorts:
    """The hardware and sockets that the radio logic runs on. Without `wifi` there are no direct links."""

    bluetooth: Bluetooth
    lan: Lan
    connections: Connections
    wifi: Wifi | None = None
    forecast: Forecast = lambda _: None
