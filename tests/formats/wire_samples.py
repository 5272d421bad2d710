"""Samples of all that one machine sends to another. No other release check imports internal names."""

from enum import Enum
from itertools import count

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import inspect

from protocol import wire
from protocol.beacon import Beacon, BeaconKey, Step
from protocol.invite import Join
from protocol.manifest import Manifest, SignedManifest
from protocol.messages.from_agent import FromAgent
from protocol.messages.from_coordinator import FromCoordinator
from protocol.messages.peer import Ask, Offers
from protocol.messages.report_entries import LogEntry

TYPES = {
    "from agent": FromAgent,
    "from coordinator": FromCoordinator,
    "report entry": LogEntry,
    "ask": Ask,
    "offers": Offers,
    "manifest question": str,
    "manifest answer": SignedManifest | None,
    "join": Join,
}
THROWAWAY_FLEET_KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
THROWAWAY_BEACON_KEY = BeaconKey(bytes(range(16)))


def samples():
    """Each as its kind, its bytes, and its fields by name."""
    for kind, annotation in TYPES.items():
        for value in _examples(inspect.type_info(annotation), count(1)):
            yield kind, wire.encode(value), fields_of(value)
    manifest = Manifest("films/é", 3, 1_500_000, 1_000_000, (b"a" * 32, b"b" * 32), "https://example.org/f")
    yield (
        "signed manifest",
        wire.encode(SignedManifest.sign(manifest, THROWAWAY_FLEET_KEY)),
        fields_of(manifest),
    )
    for more in (
        {"wants": True, "in_cell": True, "can_join": True, "can_host": True, "host": "192.0.2.7"},
        {"wants": True, "in_cell": True, "step": Step.CALLING, "partner": 513, "nonce": 40_000},
        {"wants": True, "can_join": True, "step": Step.HOSTING, "partner": 514, "nonce": 40_001},
    ):
        beacon = Beacon(number=33_000, serial=9_000_000, inventory_version=777, port=47_421, **more)
        yield "beacon", THROWAWAY_BEACON_KEY.seal(beacon), fields_of(beacon)


def read_and_rewrite(kind, data):
    """What today's code makes of a sample, and the bytes that it would send for that."""
    if kind == "beacon":
        beacon = THROWAWAY_BEACON_KEY.open(data)
        return beacon, THROWAWAY_BEACON_KEY.seal(beacon)
    if kind == "signed manifest":
        manifest = wire.decode(data, SignedManifest).verify(THROWAWAY_FLEET_KEY.public_key())
        return manifest, wire.encode(SignedManifest.sign(manifest, THROWAWAY_FLEET_KEY))
    value = wire.decode_any(data, TYPES[kind])
    return value, wire.encode(value)


def fields_of(value):
    """As JSON can hold it, with names even where the wire has only positions."""
    if isinstance(value, msgspec.Struct):
        return {name: fields_of(getattr(value, name)) for name in value.__struct_fields__}
    if isinstance(value, dict | list | tuple):
        return [fields_of(one) for one in (value.items() if isinstance(value, dict) else value)]
    return value.hex() if isinstance(value, bytes) else value.value if isinstance(value, Enum) else value


def _examples(kind, numbers):
    """Values that between them take every choice. A struct's first has no field at its default."""
    match kind:
        case inspect.StructType(cls=cls, fields=fields):
            columns = [sorted(_examples(one.type, numbers), key=lambda x: x == one.default) for one in fields]
            rows = range(max(map(len, columns), default=1))
            return [cls(*(column[row % len(column)] for column in columns)) for row in rows]
        case inspect.UnionType(types=types):
            return [value for one in types for value in _examples(one, numbers)]
        case inspect.ListType(item_type=item) | inspect.VarTupleType(item_type=item):
            return [_examples(item, numbers)]
        case inspect.TupleType(item_types=items):
            return [tuple(_examples(item, numbers)[0] for item in items)]
        case inspect.DictType(key_type=key, value_type=item):
            return [{_examples(key, numbers)[0]: value for value in _examples(item, numbers)}]
        case inspect.LiteralType(values=choices) | inspect.EnumType(cls=choices):
            return list(choices)
        case inspect.BoolType():
            return [True, False]
        case inspect.NoneType():
            return [None]
        case inspect.IntType():
            return [next(numbers) % 100 + 1]
        case inspect.FloatType():
            return [next(numbers) + 0.5]
        case inspect.StrType():
            return [f"{next(numbers):016x}"]
        case inspect.BytesType(min_length=length):
            return [next(numbers).to_bytes(length or 12)]
    raise NotImplementedError(f"no example of {kind}")
