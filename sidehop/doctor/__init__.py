"""What `sidehop doctor` looks at."""

from typing import Self

from msgspec import Struct

from protocol.errors import SidehopError


class Check(Struct, frozen=True):
    """One thing that the doctor looked at: what it found, and the fix if that is wrong."""

    name: str
    ok: bool
    found: str
    fix: str | None = None

    @classmethod
    def failed(cls, name: str, error: SidehopError | str) -> Self:
        """From one of sidehop's errors, which give a cause and then a remedy."""
        cause, _, fix = str(error).partition("; ")
        return cls(name, False, cause, fix)
