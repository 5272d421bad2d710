"""What several commands share: the types of their options, and the parsing of values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, TypeVar

from cyclopts import Parameter, Token

from protocol.errors import BadInput

T = TypeVar("T")

MAX_WHOLE = 2**63
"""TOML's limit. Far past it, Python can neither print a number nor make a float of it."""
SAME_SETTING = {"slots": "storage", "storage": "slots"}
"""Two ways to say one thing, so either overrides the other in a scenario file."""


def _whole(_: type, tokens: Sequence[Token]) -> int:
    """cyclopts would round 2.5, and take 1.000 for one."""
    if not re.fullmatch(r"[-+]?[0-9]+(_[0-9]+)*(\.0|[eE][0-9])?", text := tokens[0].value.strip()):
        raise ValueError("Give a whole number, with no separator.")
    if abs(number := int(Decimal(text))) > MAX_WHOLE:
        raise ValueError("That number is too large.")
    return number


def _folder(_: type, tokens: Sequence[Token]) -> Path:
    """A shell variable that is not set would otherwise name the working folder."""
    if not tokens[0].value:
        raise ValueError("Name a folder, or leave the option out.")
    return Path(tokens[0].value)


Whole = Annotated[int, Parameter(converter=_whole)]
WholeOrNone = Annotated[int | None, Parameter(converter=_whole)]
Flag = Annotated[bool, Parameter(negative="", show_default=False)]
All = Annotated[Flag, Parameter(help="List everything, however long that is.")]
Json = Annotated[Flag, Parameter(help="Print one JSON document on standard output, and nothing else there.")]
DryRun = Annotated[Flag, Parameter(help="Print the files that it would write, and change nothing.")]
Dir = Annotated[
    Path | None, Parameter(converter=_folder, help="The state folder. Each user has a default one.")
]
Output = Annotated[Path, Parameter(alias="-o")]
Config = Annotated[Path | None, Parameter(help="A TOML file of options, by their names here.")]

# The plan's options, which `sidehop coordinator` and a scenario both take.
TransferCost = Annotated[
    float,
    Parameter(
        help="Under adaptive, the least share of a segment that a transfer must be expected to spare the "
        "origin. More saves battery, and fails oftener."
    ),
]
MaxRelays = Annotated[
    Whole, Parameter(help="Under paper, the most friends that relay one segment. With 0, no policy relays.")
]
RelayHops = Annotated[
    Whole, Parameter(help="Under paper: with 2, friends of friends fetch for the relays, and so on.")
]
SurgeFactor = Annotated[
    float | None,
    Parameter(help="Under paper: past this many times its usual demand, requests share the usual relays."),
]
DemandAlpha = Annotated[
    float | None,
    Parameter(
        help="Estimate demand by the paper's hourly average, which keeps this share of itself each hour."
    ),
]


def parsed(option: str, parse: Callable[[str], T], text: str) -> T:
    """Parse an option's value, naming the option in any error."""
    try:
        return parse(text)
    except BadInput as error:
        raise BadInput(f"--{option}: {error}") from error


def parsed_or_none(option: str, parse: Callable[[str], T], text: str | None) -> T | None:
    return None if text is None else parsed(option, parse, text)


def edition_of(path: Path) -> object:
    """Differs once the file or folder has changed, so that what was read of it can be kept until then."""
    try:
        files = [path, *sorted(path.rglob("*"))]
        return path.resolve(), *((file.stat().st_mtime_ns, file.stat().st_size) for file in files)
    except OSError:
        return object()


def comma_list(text: str) -> list[str]:
    return list(dict.fromkeys(part.strip() for part in text.split(",") if part.strip()))


def parse_seeds(text: str) -> list[int]:
    seeds = comma_list(text)
    if not seeds or not all(re.fullmatch(r"[0-9]{1,18}", seed) for seed in seeds):
        raise BadInput(f"{text!r} is not a list of whole numbers; write it like 1,2,3")
    return list(dict.fromkeys(map(int, seeds)))


def changed_options(options: Any) -> dict[str, object]:
    """Those fields of a dataclass of options that differ from their defaults, by their names as options."""
    changed = (field.name for field in fields(options) if getattr(options, field.name) != field.default)
    return {name.strip("_").replace("_", "-"): getattr(options, name) for name in changed}


def as_words(options: Mapping[str, object]) -> list[str]:
    """A command line that gives these options."""
    words = []
    for key, value in options.items():
        name, values = key.replace("_", "-"), value if isinstance(value, list) else [value]
        words += [f"--{name}" if value is True else f"--{name}={one}" for one in values]
    return words
