"""The agent-side policy port, which `sidehop` exports."""

from dataclasses import dataclass, field
from random import Random
from typing import Any


@dataclass(frozen=True, slots=True)
class Copy:
    """One device's copy of one segment, on its way to one request."""

    id: str
    """The same on every device, like a message's."""
    subscriber: str
    """The node that is waiting for it."""
    digest: bytes
    """Names its bytes. A device stores them once, however many requests they are for."""
    size_bytes: int
    deadline_s: float
    """When the patience ends, and the copy with it. It is on the clock of the policy's `now_s`."""
    hops: int = 0
    """The hand-overs that brought it here."""
    state: dict[str, Any] = field(default_factory=dict)
    """The policy's own, in plain data. It travels with the copy."""


class ForwardingPolicy:
    """Subclass this for a forwarding rule of your own. As it stands, it is epidemic routing.

    Each device has a deep copy of the policy, so its attributes are that device's state. A subscriber takes
    what it is waiting for from any device that it meets, and the policy is not asked about that.
    """

    node: str
    """This device. Like the next two, it is set before each call, and not yet in `__init__`."""
    now_s: float
    random: Random
    """Draw from this one, so that one seed gives one emulation."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def tell(self, peer: str) -> Any:
        """A contact begins. Returns plain data for the peer's `hear`. Both sides tell before they hear."""
        return None

    def hear(self, peer: str, told: Any) -> None:
        """What the peer's `tell` returned. It comes once in a contact, before any `gives`."""

    def start(self, copy: Copy) -> None:
        """This device seeds a segment, and has learned of a request for it. Set the first copy's state."""

    def gives(self, copy: Copy, peer: str) -> bool:
        """Whether to offer the peer a copy. Asked once in a contact, and again if another got one first."""
        return True

    def hand_over(self, copy: Copy, given: Copy, peer: str) -> None:
        """The peer has the bytes. `given` is its copy, with a duplicate of the state; change either state."""

    def worth(self, copy: Copy) -> float:
        """Zero refuses an offer, or drops a copy. A full store evicts what is worth less than an offer."""
        return 1.0

    def delivered(self, copy: Copy) -> bool | None:
        """The subscriber needs the copy no more, so it ends. True keeps its bytes until room is needed."""
        return False
