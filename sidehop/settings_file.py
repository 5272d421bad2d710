"""Options from a TOML file. Its keys are the options' names, and the command line overrides it."""

import difflib
import inspect
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

from machine.text import read_text
from protocol.errors import BadInput, check_format

FORMAT = 1
"""A file need not state it. An export does, for its tables too."""
_MAX_BYTES = 1_000_000
_PATHS = ("dir", "trace", "requests", "placement", "devices", "hints", "output", "report", "events", "trial")
_COMMA_LISTS = ("policy", "seed", "patience", "discovery")


def read_settings(path: Path, command: Callable[..., Any]) -> dict[str, Any]:
    if path.is_dir() and (path / "scenario.toml").exists():
        path /= "scenario.toml"
    try:
        written = tomllib.loads(read_text(path, _MAX_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(
            f'{path} is not TOML: {error}; write one option a line, like patience = "96h"'
        ) from error
    check_format(path, written.pop("format", FORMAT), FORMAT)
    known = {name.strip("_").replace("_", "-") for name in _option_names(command)}
    known -= {"config", "scenario", "json"}
    settings = {}
    for key, value in written.items():
        option = key.lower().replace("_", "-")
        if option not in known:
            similar = difflib.get_close_matches(option, sorted(known), n=1)
            remedy = f"did you mean {similar[0]!r}?" if similar else "the keys are the options in --help"
            remedy = "run this file with `sidehop sweep`" if option == "vary" else remedy
            remedy = "start this file with `sidehop trial start`" if "period" in written else remedy
            raise BadInput(f"{path}: there is no setting {key!r}; {remedy}")
        if isinstance(value, dict) and option == "vary":
            value = [f"{name}={_as_typed('policy', values, path.parent)}" for name, values in value.items()]
        if isinstance(value, dict):
            raise BadInput(f"{path}: {key!r} cannot be a table; write it as {key} = VALUE")
        settings[option] = _as_typed(option, value, path.parent)
    return settings


def _option_names(command: Callable[..., Any]) -> Iterator[str]:
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            yield from _option_names(parameter.annotation)
        else:
            yield name


def _as_typed(option: str, value: Any, folder: Path) -> Any:
    """The value as it would be typed on the command line. Paths start from the file's own folder."""
    if isinstance(value, list):
        return ",".join(map(str, value)) if option in _COMMA_LISTS else [str(item) for item in value]
    if option in _PATHS:
        return str(folder / Path(str(value)).expanduser())
    return value if isinstance(value, bool) else str(value)
