"""The store's two partitions, in slots and in bytes."""

from msgspec import Struct

from agent.storage.store import Store


class Slots(Struct):
    """The size of one partition, and how much of it holds a copy.

    A slot that is taken is as large as its segment. Free room is counted in full segments.
    """

    slots: int
    filled: int


class RelaySlots(Slots):
    """The relay partition, with the work that is waiting for it."""

    reserved: int
    watching: int
    """Segments that it looks out for, with no slot reserved."""


class PartitionBytes(Struct):
    """The same in bytes."""

    seed: int = 0
    seed_filled: int = 0
    relay: int = 0
    relay_filled: int = 0
    relay_reserved: int = 0


def slots_of(store: Store, segment_bytes: int) -> tuple[Slots, RelaySlots, PartitionBytes]:
    """A seed slot that is lent to a relay copy counts as a relay slot."""
    claims, held, taken = store.claims, store.held, store.relay_slots()
    carried = [held[digest] for digest in taken if digest in held]
    awaited_bytes = sum(
        claims.relays[key].size_bytes for key in taken if key not in held and key in claims.relays
    )
    taken_bytes = sum(carried) + awaited_bytes
    relay_bytes = max(taken_bytes, store.relay_room_bytes)
    relay = RelaySlots(
        slots=len(taken) + (relay_bytes - taken_bytes) // segment_bytes,
        filled=len(carried),
        reserved=len(taken),
        watching=sum(digest not in held for digest in claims.pickups),
    )
    unfilled_bytes = sum(segment.size_bytes for segment in store.unfilled_seeds.values())
    filled, filled_bytes = (
        len(claims.seeds) - len(store.unfilled_seeds),
        store.quota_bytes - store.relay_room_bytes - unfilled_bytes,
    )
    seeds, lent_bytes = len(claims.seeds), relay_bytes - store.relay_room_bytes
    for segment in reversed(store.unfilled_seeds.values()):
        if lent_bytes <= 0:
            break
        seeds, lent_bytes = seeds - 1, lent_bytes - segment.size_bytes
    seed_bytes = max(filled_bytes, store.quota_bytes - relay_bytes)
    sizes = PartitionBytes(seed_bytes, filled_bytes, relay_bytes, sum(carried), taken_bytes)
    return Slots(seeds, filled), relay, sizes
