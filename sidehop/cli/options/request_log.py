"""How to read a log of requests, and how to fit it to the trace."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from emulator.request_logs.columns import parse_columns
from emulator.request_logs.detection import read_request_log
from emulator.request_logs.messages import with_messages
from emulator.request_logs.request_log import RequestLog
from emulator.scenario.catalogue import logged_sizes
from emulator.scenario.log_fit import LogFit, Times, Users
from emulator.scenario.scenario import Scenario
from protocol.errors import check_range
from sidehop.cli.options.shared import WholeOrNone, edition_of, parsed_or_none

_READING = Parameter(group="Reading --requests")


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RequestLogFormat:
    """The options that say how to read `--requests`, where detection would go wrong."""

    request_columns: Annotated[str | None, _READING] = None
    """Names or numbers, like time=ts,node=client,content=url,size=bytes. The default is to detect them."""
    request_users: Annotated[Users | None, _READING] = None
    """Take its users for the trace's nodes, or deal them out to the nodes. The default is exact for a log in
    the trace's names."""
    request_times: Annotated[Times | None, _READING] = None
    """Keep its times, move them to the run's start, or scale them onto the run. The default is exact for a
    log in the trace's names, and otherwise stretch."""
    request_lines: Annotated[WholeOrNone, _READING] = None
    """Read only so many lines from its top."""

    def with_log(self, scenario: Scenario, path: Path) -> Scenario:
        check_range("request-lines", 1 if self.request_lines is None else self.request_lines, 1, 10**7)
        log = _read(path, self.request_columns, self.request_lines, edition_of(path))
        sizes_bytes, notes = logged_sizes(log.asks, scenario.catalogue), log.notes
        if (sizes_bytes or log.messages) and scenario.segments != Scenario.segments:
            notes += ("--segments has no effect with the sizes in --requests",)
        fit = LogFit(log.kinship, self.request_users, self.request_times, notes)
        if log.messages:
            return with_messages(replace(scenario, log_fit=fit), log)
        return replace(scenario, requests=log.asks, sizes_bytes=sizes_bytes, log_fit=fit)


@lru_cache(maxsize=1)
def _read(path: Path, columns: str | None, most_lines: int | None, edition: object) -> RequestLog:
    """A sweep asks for the same file at every point."""
    return read_request_log(path, parsed_or_none("request-columns", parse_columns, columns), most_lines)
