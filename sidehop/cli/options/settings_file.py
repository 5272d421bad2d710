"""Options from a TOML file. Its keys are the options' names, and the command line overrides it."""

import difflib
import inspect
import os
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

from machine.text import read_text
from protocol.errors import BadInput, check_format
from sidehop.cli.options.shared import MAX_WHOLE, comma_list

FORMAT = 1
"""A file need not state it. An export does, for its tables too."""
_MAX_BYTES = 1_000_000
_PATHS = (
    *("dir", "trace", "requests", "catalogue", "placement", "devices", "hints", "uplinks"),
    *("output", "report", "events", "per-request", "trial", "accept-pushes"),
)
_COMMA_LISTS = ("seed", "patience", "discovery", "columns", "request-columns")


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file, with its keys spelled as options are: in lower case, with hyphens."""
    try:
        written = tomllib.loads(read_text(path, _MAX_BYTES))
        _check_numbers(written)
    except tomllib.TOMLDecodeError as error:
        raise BadInput(
            f'{path} is not TOML: {error}; write one setting a line, like patience = "24h"'
        ) from error
    except ValueError as error:
        raise BadInput(f"{path} holds a number that is too large; use at most 18 digits") from error
    except RecursionError as error:
        raise BadInput(f"{path} nests its lists or tables too deeply; write one setting a line") from error
    keys: dict[str, str] = {}
    for key in written:
        if (first := keys.setdefault(_as_option(key), key)) != key:
            raise BadInput(f"{path}: {first!r} and {key!r} are the same setting; keep one")
    return {option: written[key] for option, key in keys.items()}


def read_settings(path: Path, command: Callable[..., Any]) -> dict[str, Any]:
    if path.is_dir() and (path / "scenario.toml").exists():
        path /= "scenario.toml"
    written = read_toml(path)
    check_format(path, written.pop("format", FORMAT), FORMAT)
    known = {_as_option(name.strip("_")) for name in _option_names(command)}
    known -= {"config", "scenario", "json"}
    settings = {}
    for option, value in written.items():
        if option not in known:
            similar = difflib.get_close_matches(option, sorted(known), n=1)
            remedy = f"did you mean {similar[0]!r}?" if similar else "the keys are the options in --help"
            remedy = "run this file with `sidehop sweep`" if option == "vary" else remedy
            remedy = "start this file with `sidehop trial start`" if "period" in written else remedy
            raise BadInput(f"{path}: there is no setting {option!r}; {remedy}")
        if isinstance(value, dict) and option == "vary":
            value = [_axis(name, values, path) for name, values in value.items()]
        if isinstance(value, dict):
            raise BadInput(f"{path}: {option!r} cannot be a table; write it as {option} = VALUE")
        settings[option] = _as_typed(option, value, path)
    return settings


def _check_numbers(value: object) -> None:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_numbers(item)
    elif isinstance(value, int) and abs(value) > MAX_WHOLE:
        raise ValueError


def _option_names(command: Callable[..., Any]) -> Iterator[str]:
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            yield from _option_names(parameter.annotation)
        else:
            yield name


def _as_option(key: str) -> str:
    return key.lower().replace("_", "-")


def _axis(name: str, values: Any, file: Path) -> str:
    """A line of `[vary]`, as `--vary` takes it."""
    listed = values if isinstance(values, list) else comma_list(str(values))
    return f"{name}={','.join(str(_as_typed(_as_option(name), value, file)) for value in listed)}"


def _as_typed(option: str, value: Any, file: Path) -> Any:
    """The value as it would be typed on the command line. Paths start from the file's own folder."""
    if option == "policy":
        listed = value if isinstance(value, list) else str(value).split(",")
        return ",".join(_policy_beside(str(one).strip(), file) for one in listed)
    if isinstance(value, list):
        return ",".join(map(str, value)) if option in _COMMA_LISTS else [str(item) for item in value]
    if option in _PATHS:
        if value == "":
            raise BadInput(f"{file}: {option!r} is empty; give a path, or delete that line")
        return str(file.parent / os.path.expanduser(str(value)))  # noqa: PTH111 (it never raises)
    return value if isinstance(value, bool) else str(value)


def _policy_beside(policy: str, file: Path) -> str:
    """A built-in policy has no dot in its name."""
    return str(file.parent / os.path.expanduser(policy)) if "." in policy else policy  # noqa: PTH111
