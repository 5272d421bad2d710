"""The limits of the agent's last run, so that a restart cannot lose one in silence."""

import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from agent.adapters.membership import LAST_LIMITS_FILE
from agent.status import AgentStatus, LoosenedLimit
from protocol.errors import DiskFault
from protocol.units import parse_size, show_size
from sidehop.cli.options.agent import AgentOptions
from sidehop.cli.settings.saved import as_option, read_saved, write_for_owner

log = logging.getLogger(__name__)


class _Limit(NamedTuple):
    """How much a limit allows, and the flag that sets it so."""

    allows: float | None
    flag: str

    def is_tighter_than(self, other: "_Limit") -> bool:
        return self.allows is not None and (other.allows is None or self.allows < other.allows)


def _size(name: str, size_bytes: str) -> Callable[[AgentOptions], _Limit]:
    return lambda options: _Limit(
        getattr(options.settings(), size_bytes),
        f"--{as_option(name)} {''.join((getattr(options, name) or 'none').split())}",
    )


def _metering(options: AgentOptions) -> _Limit:
    flags = "--unmetered=false", "--detect-metered", "--unmetered"
    allows = (True, None, False).index(options.said_metered())
    return _Limit(allows, flags[allows])


_LIMITS: dict[str, Callable[[AgentOptions], _Limit]] = {
    "cellular_budget": _size("cellular_budget", "cellular_budget_bytes"),
    "upload_cap": _size("upload_cap", "upload_cap_bytes"),
    "fill_budget": _size("fill_budget", "fill_budget_bytes"),
    "storage": _size("storage", "quota_bytes"),
    "battery_floor": lambda options: _Limit(
        -options.battery_floor, f"--battery-floor {options.battery_floor}"
    ),
    "no_early": lambda options: (
        _Limit(0, "--no-early") if options.no_early else _Limit(None, "--no-early=false")
    ),
    "unmetered": _metering,
}


def loosened_limits(folder: Path, options: AgentOptions, flags: Collection[str]) -> list[LoosenedLimit]:
    loosened, by_flag = [], _limits_among(flags)
    saved = replace(AgentOptions(**read_saved(folder)), kind="person")  # A flag may give what its kind needs.
    for name, last in _read(folder).items():
        now = _LIMITS[name](options)
        if last.is_tighter_than(now):
            instead = "there is no such limit" if now.allows is None else f"it is {now.flag}"
            found = f"the last run had {last.flag}, and now {instead}"
            fix = f"`sidehop settings {last.flag}` brings it back for good"
            if not last.is_tighter_than(_LIMITS[name](saved)):
                fix = "it is still saved, so a start without this run's flag brings it back"
            loosened.append(LoosenedLimit(name, found, fix, name in by_flag, last.flag.partition(" ")[2]))
    return loosened


def unsettled(loosened: list[LoosenedLimit], chosen: Collection[str]) -> list[LoosenedLimit]:
    """Those on which the owner has still not had a say."""
    return [one for one in loosened if one.setting not in _limits_among(chosen)]


def note_limits(folder: Path, options: AgentOptions) -> None:
    _write(folder, {name: limit(options) for name, limit in _LIMITS.items()})


def note_older_agents_limits(folder: Path, status: AgentStatus) -> None:
    """Release 0.1.0 noted none, but shows these while it runs."""
    if not _read(folder):
        usages = {"cellular_budget": status.cellular, "upload_cap": status.uploads}
        sizes = {name: usage.limit_bytes for name, usage in usages.items() if usage}
        sizes["storage"] = status.quota_bytes
        _write(
            folder, {name: _Limit(one, f"--{as_option(name)} {_typed(one)}") for name, one in sizes.items()}
        )


def _typed(size_bytes: int) -> str:
    shown = "".join(show_size(size_bytes).split())
    return shown if parse_size(shown) == size_bytes else str(size_bytes)


def forget_limits(folder: Path, chosen: Collection[str]) -> None:
    """The owner has chosen these anew, so the next start has nothing to say of them."""
    if last := _read(folder):
        _write(folder, {name: limit for name, limit in last.items() if name not in _limits_among(chosen)})


def _limits_among(names: Collection[str]) -> set[str]:
    return {"unmetered" if name == "detect_metered" else name for name in names}


def _read(folder: Path) -> dict[str, _Limit]:
    with suppress(OSError, ValueError, msgspec.DecodeError):
        last = msgspec.json.decode((folder / LAST_LIMITS_FILE).read_bytes(), type=dict[str, _Limit])
        return {name: limit for name, limit in last.items() if name in _LIMITS}
    return {}


def _write(folder: Path, limits: dict[str, _Limit]) -> None:
    try:
        write_for_owner(folder / LAST_LIMITS_FILE, msgspec.json.encode(limits))
    except DiskFault as fault:  # A full disk should not stop the agent over this.
        log.warning("%s", fault)
