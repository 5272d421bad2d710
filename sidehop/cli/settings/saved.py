"""The file of saved settings. It is written as a `--config` file is, and may be edited by hand."""

import difflib
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, get_type_hints

import msgspec

from agent.adapters.membership import SETTINGS_FILE
from machine.files import write_private, writing
from protocol.errors import BadInput
from sidehop.cli.options.agent import AgentOptions

Values = dict[str, Any]
"""Options as they would be typed, by their fields' names in `AgentOptions`."""

_TYPES = {name: kind for name, kind in get_type_hints(AgentOptions).items() if name != "given"}
_METERING = ("unmetered", "detect_metered")
_HEADING = (
    "# The agent's saved settings. `sidehop settings` changes them; edits here count from its next start.\n"
)


def as_option(name: str) -> str:
    return name.replace("_", "-")


def read_saved(folder: Path) -> Values:
    if not os.path.exists(path := folder / SETTINGS_FILE):  # noqa: PTH110 (it never raises)
        return {}
    from sidehop.cli.options.settings_file import read_settings  # Its unpackers would slow every start.

    written = read_settings(path, AgentOptions)
    try:
        saved = changed({}, written)
        replace(AgentOptions(**saved), kind="person").settings()  # A flag may give what its kind needs.
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from error
    return saved


def write_saved(folder: Path, saved: Values) -> None:
    # JSON spells printable text, whole numbers, truth values and their lists as TOML does.
    lines = [
        f"{as_option(name)} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in saved.items()
    ]
    write_for_owner(folder / SETTINGS_FILE, "".join([_HEADING, *lines]).encode())


def write_for_owner(path: Path, data: bytes) -> None:
    """Root may change the service's settings, and the service's user must still be able to read them."""
    write_private(path, data)
    if sys.platform != "win32" and not os.geteuid():
        with writing(path):
            folder = path.parent.stat()
            os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)


def read_changes(changes: Mapping[str, object]) -> Values:
    """Checked for their names and types. None stands for going back to the default."""
    read = {(name := _known(key)): _typed(name, value) for key, value in changes.items()}
    if any(read.get(name) is not None for name in _METERING):
        read = dict.fromkeys(_METERING) | read  # They are two answers to one question.
    return read


def changed(values: Values, changes: Mapping[str, object]) -> Values:
    return {name: value for name, value in (values | read_changes(changes)).items() if value is not None}


def overridden(saved: Values, flags: Values) -> AgentOptions:
    unsaid = _METERING if flags.keys() & _METERING else ()
    return AgentOptions(**{name: value for name, value in saved.items() if name not in unsaid} | flags)


def _known(key: str) -> str:
    if (name := key.lower().lstrip("-").replace("-", "_")) not in _TYPES:
        similar = difflib.get_close_matches(name, _TYPES, n=1)
        remedy = f"did you mean {as_option(similar[0])!r}?" if similar else "`sidehop settings` lists them"
        raise BadInput(f"there is no setting {key!r}; {remedy}")
    return name


def _typed(name: str, value: object) -> object:
    if value is None:
        return None
    text = str(value) if type(value) is int else value
    words = text if isinstance(text, list) else [text]
    if not all(word.isprintable() for word in words if isinstance(word, str)):
        raise BadInput(f"--{as_option(name)}: {value!r} cannot be saved; leave out its control characters")
    try:
        typed = msgspec.convert(words if name in ("peer", "friend") else text, _TYPES[name], strict=False)
    except msgspec.ValidationError as error:
        remedy = "write a whole number" if _TYPES[name] is int else "see `sidehop agent --help`"
        raise BadInput(f"--{as_option(name)} cannot be {value!r}; {remedy}") from error
    # A later start has another working folder.
    return AgentOptions(accept_pushes=typed).settings().push_folder if name == "accept_pushes" else typed
