"""Reading a trial file."""

from datetime import date, datetime, time
from pathlib import Path

import msgspec

from coordinator.record.status_types import TrialTerms
from emulator.scenario.workload import RequestPattern
from protocol.errors import BadInput
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.messages.control import MAX_PATIENCE_S
from protocol.names import clean_name
from protocol.units import parse_duration, parse_size
from sidehop.cli.options.settings_file import read_toml

MAX_PERIODS = 1000


class _Period(msgspec.Struct, forbid_unknown_fields=True):
    policy: str
    lasts: str


class _File(msgspec.Struct, forbid_unknown_fields=True, rename="kebab"):
    period: list[_Period]
    name: str = "trial"
    repeat: int = 1
    start: str | None = None
    patience: str | None = None
    washout: str = "0"
    requests_per_day: float = RequestPattern.requests_per_day
    zipf: float = RequestPattern.zipf
    seed: int = 1
    prefix: str | None = None
    contents: int | None = None
    size: str | None = None


def read_trial(path: Path) -> TrialTerms:
    plain = {
        key: value.isoformat() if isinstance(value, date | time) else value
        for key, value in read_toml(path).items()
    }
    try:
        return _terms(msgspec.convert(plain, _File, strict=False))
    except msgspec.ValidationError as error:
        raise BadInput(
            f"{path}: {error}; examples/trial.toml shows each setting, with [[period]] last"
        ) from error
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from error


def _terms(file: _File) -> TrialTerms:
    if file.prefix is not None and (file.contents is not None or file.size is not None):
        raise BadInput("prefix requests published files, and contents and size make some up; keep one way")
    contents = 100 if file.contents is None else file.contents
    size_bytes = parse_size(file.size) if file.size else DEFAULT_SEGMENT_BYTES
    periods = [(period.policy, parse_duration(period.lasts)) for period in file.period]
    patience_s = None if file.patience is None else parse_duration(file.patience)
    for name, value, least, most in (
        ("the number of periods", len(periods) * file.repeat, 1, MAX_PERIODS),
        ("a period's length in seconds", min((lasts_s for _, lasts_s in periods), default=1), 1, 10**9),
        ("the trial's length in seconds", sum(lasts_s for _, lasts_s in periods) * file.repeat, 1, 10**9),
        ("patience in seconds", 1 if patience_s is None else patience_s, 1, int(MAX_PATIENCE_S)),
        ("requests-per-day", file.requests_per_day, 0, 10**6),
        ("zipf", file.zipf, 0, 20),
        ("seed", file.seed, 0, 10**18),
        ("contents", contents, 1, 100_000),
        ("size in bytes", size_bytes, 1, 10**11),
    ):
        if not least <= value <= most:
            raise BadInput(f"{name} cannot be {value:g}; choose from {least:,} to {most:,}")
    return TrialTerms(
        *(clean_name(file.name), periods * file.repeat, _start_s(file.start), patience_s),
        *(parse_duration(file.washout), file.requests_per_day, file.zipf, file.seed),
        *(file.prefix, contents, size_bytes),
    )


def _start_s(text: str | None) -> float | None:
    try:
        return None if text is None else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError) as error:
        raise BadInput(f"start cannot be {text!r}; write a date, like 2027-03-01 09:00") from error
