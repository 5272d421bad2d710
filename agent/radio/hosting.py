"""Who hosts a hotspot. Both sides work it out from the two beacons."""

from enum import Enum, auto

from protocol.beacon import Beacon, Step


class Move(Enum):
    CALL = auto()
    HOST = auto()
    JOIN = auto()


def can_link(own: Beacon, other: Beacon) -> bool:
    return own.can_join and other.can_join and (own.can_host or other.can_host)


def next_move(own: Beacon, other: Beacon, *, is_wanted: bool, is_new_offer: bool) -> Move | None:
    """The one who is called hosts, so that a crowd shares one seed's hotspot; if it cannot, the caller does.

    `is_new_offer` says that the other's call or invitation has not been taken up before.
    """
    if not can_link(own, other):
        return None
    is_named = is_new_offer and other.step is not Step.IDLE and other.partner == own.number
    if other.step is Step.HOSTING:
        return Move.JOIN if is_wanted or is_named else None
    # Among callers the lower number gives way, so that no ring of them ends up all hosting.
    if is_named and own.can_host and (own.step is Step.IDLE or own.number < other.number):
        return Move.HOST
    if is_wanted:
        return Move.CALL if other.can_host else Move.HOST
    return None
