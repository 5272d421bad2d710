"""The discovery port, from two sources: beacons and open connections."""

from agent.ports import ContactListener, Discovery
from machine.clock import Clock
from protocol.identity import DeviceId


class RadioDiscovery:
    """Keeps a peer in contact for as long as its beacon is heard or it has a connection."""

    def __init__(self, clock: Clock, connections: Discovery) -> None:
        self._clock = clock
        self._connections = connections
        self._listener: ContactListener | None = None
        self._sources: dict[DeviceId, set[_Source]] = {}
        self._last_s: dict[DeviceId, float] = {}
        connections.listen(self.source())

    def source(self) -> ContactListener:
        """A listener for one more way of finding peers. A contact ends when every source has lost it."""
        return _Source(self)

    def listen(self, listener: ContactListener) -> None:
        self._listener = listener
        for peer in self._sources:
            listener.sighted(peer)

    def notify(self, peer: DeviceId) -> None:
        """A peer with no connection sees the change in this device's beacon."""
        self._connections.notify(peer)

    def _sighted(self, source: "_Source", peer: DeviceId) -> None:
        self._sources.setdefault(peer, set()).add(source)
        if self._listener:
            self._listener.sighted(peer)

    def _lost(self, source: "_Source", peer: DeviceId, ago_s: float) -> None:
        now_s = self._clock.now()
        self._last_s[peer] = max(now_s - ago_s, self._last_s.get(peer, now_s - ago_s))
        self._sources[peer].discard(source)
        if not self._sources[peer]:
            del self._sources[peer]
            ago_s = now_s - self._last_s.pop(peer)
            if self._listener:
                self._listener.lost(peer, ago_s)


class _Source:
    def __init__(self, contacts: RadioDiscovery) -> None:
        self._contacts = contacts

    def sighted(self, peer: DeviceId) -> None:
        self._contacts._sighted(self, peer)

    def lost(self, peer: DeviceId, ago_s: float = 0.0) -> None:
        self._contacts._lost(self, peer, ago_s)
