"""The store's two partitions, counted in slots."""

from msgspec import Struct

from agent.storage.store import Store


class Slots(Struct):
    """The size of one partition, and how much of it holds a copy."""

    slots: int
    filled: int


class RelaySlots(Slots):
    """The relay partition, with the work that is waiting for it."""

    reserved: int
    watching: int
    """Segments that it looks out for, with no slot reserved."""


def slots_of(store: Store, segment_bytes: int) -> tuple[Slots, RelaySlots]:
    """A seed slot that is lent to a relay copy counts as a relay slot."""
    taken, seeds = store.relay_slots(), len(store.claims.seeds)
    relay_slots = max(len(taken), store.relay_room_bytes // segment_bytes)
    filled, all_slots = seeds - len(store.unfilled_seeds), max(seeds, store.quota_bytes // segment_bytes)
    carried = sum(digest in store.held for digest in taken)
    watching = sum(digest not in store.held for digest in store.claims.pickups)
    seed = Slots(max(filled, min(seeds, all_slots - relay_slots)), filled)
    return seed, RelaySlots(relay_slots, carried, len(taken), watching)
