"""A log of requests, once it has been read."""

from dataclasses import dataclass, field

from emulator.scenario.catalogue import Publication
from emulator.scenario.log_fit import Kinship
from emulator.scenario.workload import Ask


@dataclass(frozen=True)
class RequestLog:
    """The requests in a file, with the users and times that it gives them."""

    asks: list[Ask]
    kinship: Kinship = "own"
    notes: tuple[str, ...] = ()
    """How it was read, and what was left out."""
    messages: dict[str, Publication] = field(default_factory=dict)
    """Contents that nodes create, where the log says so."""
