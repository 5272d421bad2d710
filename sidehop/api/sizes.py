"""Sizes, in each form that the Python API takes them."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np

from coordinator.planning.arrays import Ints
from protocol.errors import BadInput
from protocol.units import parse_size, show_size

MAX_SIZE_BYTES = 200 * 10**12

Size = int | str
"""Bytes, or a text such as `500MB`."""
Sizes = Mapping[str, Size] | Iterable[Size]
"""By name, or in the demand's order."""


def in_bytes(what: str, size: object) -> int:
    try:
        size_bytes = parse_size(size) if isinstance(size, str) else size
    except BadInput as error:
        raise BadInput(f"{what}: {error}") from error
    if not (
        isinstance(size_bytes, Real)
        and not size_bytes < 0
        and size_bytes <= MAX_SIZE_BYTES
        and size_bytes % 1 == 0
    ):
        raise BadInput(
            f"{what} cannot be {size!r}; "
            f"give whole bytes or a size like '500MB', up to {show_size(MAX_SIZE_BYTES)}"
        )
    return int(float(size_bytes))


def size_column(sizes: Sizes, names: Sequence[str] | None, rows: int) -> Ints:
    """The bytes of one content, for each row of the demand."""
    if isinstance(sizes, Mapping):
        if names is None and rows:
            raise BadInput("the sizes are by name, but the demand has no names; give a list in its order")
        for name in names or ():
            if name not in sizes:
                raise BadInput(f"{name!r} has no size; give one for every name in the demand")
        given = [sizes[name] for name in names or ()]
    elif isinstance(sizes, str | bytes | set | frozenset) or not np.iterable(sizes):
        raise BadInput(
            f"the sizes cannot be {sizes!r}; give them by name, or as a list in the demand's order"
        )
    else:
        given = sizes.tolist() if isinstance(sizes, np.ndarray) else list(sizes)
    if len(given) != rows:
        raise BadInput(
            f"the demand has {rows:,} rows and the sizes have {len(given):,}; give one for each row"
        )
    if not all(type(size) is int and 0 <= size <= MAX_SIZE_BYTES for size in given):
        given = [
            in_bytes(f"the size of {names[at] if names else f'content {at}'!r}", size)
            for at, size in enumerate(given)
        ]
    return np.array(given, dtype=np.int64)
