"""Scenario options that are given by name: from Python, from a file, or by `sweep --vary`."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, get_type_hints

import msgspec

from protocol.errors import BadInput
from sidehop.scenario_options import ScenarioOptions

_KINDS = get_type_hints(ScenarioOptions)


def field_named(name: str) -> str:
    known = {field.name.strip("_"): field.name for field in fields(ScenarioOptions)}
    key = name.strip("_- ").lower().replace("-", "_")
    if key not in known:
        similar = difflib.get_close_matches(key, known, n=1)
        remedy = f"did you mean {similar[0]!r}?" if similar else "`sidehop emulate --help` lists them"
        raise BadInput(f"there is no option {name!r}; {remedy}")
    return known[key]


def with_options(options: ScenarioOptions, given: Mapping[str, Any]) -> ScenarioOptions:
    """A value may be what one would type, or a number, a path or a list."""
    changes: dict[str, Any] = {}
    for name, value in given.items():
        field = field_named(name)
        if isinstance(value, Iterable) and not isinstance(value, str):
            value = ",".join(map(str, value))
        try:
            typed = value if value is None else str(value)
            changes[field] = msgspec.convert(
                typed, _KINDS[field], strict=False, dec_hook=lambda _, text: Path(text)
            )
        except (msgspec.ValidationError, TypeError) as error:
            raise BadInput(f"{name} cannot be {value!r}; see `sidehop emulate --help`") from error
    return replace(options, **changes)
