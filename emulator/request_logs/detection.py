"""Reading a log of requests, whatever its kind."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from emulator.request_logs.columns import Columns
from emulator.request_logs.entries import Entries, as_requests
from emulator.request_logs.messages import EVENT, read_messages
from emulator.request_logs.named_fields import (
    JSON_ARRAY,
    JSON_LINE,
    read_json_array,
    read_json_lines,
    read_table,
)
from emulator.request_logs.request_log import RequestLog
from emulator.request_logs.servers import COMMON, SQUID, W3C, read_common, read_squid, read_w3c
from emulator.traces.readers.fields import is_comment
from emulator.traces.readers.sheet import header_candidates
from emulator.traces.readers.tables import read_requests
from machine.archives import TooLarge
from machine.text import read_first_lines, read_texts, sole_text
from protocol.errors import BadInput
from protocol.units import show_count

_RATINGS = ("ratings.csv", "ratings.dat", "u.data")
_SERVERS = {COMMON: read_common, SQUID: read_squid, W3C: read_w3c}
_TOP_LINES = 30
_CONTAINER = re.compile(r"^[\w.-]+ +\| ", re.MULTILINE)
"""What `docker compose logs` puts before each line."""


def read_request_log(path: Path, columns: Columns | None = None, most_lines: int | None = None) -> RequestLog:
    """With `most_lines`, only so many from the top of each file are read, however long it is."""
    try:
        texts = read_texts(path) if most_lines is None else read_first_lines(path, most_lines)
    except TooLarge as error:
        raise BadInput(f"{error}, or read its top alone, like --request-lines 100000") from error
    # MovieLens packs its ratings beside tables of films and people.
    texts = {name: text for name, text in texts.items() if PurePosixPath(name).name in _RATINGS} or texts
    log = _read(texts, path, columns or {})
    if most_lines and any(text.count("\n") >= most_lines for text in texts.values()):
        return replace(log, notes=(f"--requests: stopped after {show_count(most_lines, 'line')}", *log.notes))
    return log


def _read(texts: dict[str, str], path: Path, columns: Columns) -> RequestLog:
    if len(texts) > 1:
        # A server rotates its log into many files, and the newest may be empty.
        parts = [_server_log(text, path / name, columns) for name, text in texts.items() if text.strip()]
        if parts and all(parts):
            return as_requests(list(filter(None, parts)), path)
    text = sole_text(texts, path)
    is_own = any({"time", "node", "content"} <= set(header) for _, _, header in header_candidates(text))
    if (is_own and not columns) or not text.strip():
        return RequestLog(read_requests(path, text))
    if not columns and _are_events(text):
        return read_messages(text, path)
    return as_requests([_server_log(text, path, columns) or read_table(text, path, columns)], path)


def _are_events(text: str) -> bool:
    lines = [line for line in _top(text) if not is_comment(line)]
    return 2 * sum(bool(EVENT.match(line)) for line in lines) > len(lines)


def _server_log(text: str, path: Path, columns: Columns) -> Entries | None:
    if _CONTAINER.match(text):
        text = _CONTAINER.sub("", text)
    if JSON_ARRAY.match(text):
        return read_json_array(text, path, columns)
    for line in _top(text):
        if JSON_LINE.match(line):
            return read_json_lines(text, path, columns)
        for pattern, read in _SERVERS.items():
            if pattern.match(line):
                entries = read(text)
                if columns:
                    raise BadInput(f"{path} is {entries.layout}, with fixed fields; drop --request-columns")
                return entries
    return None


def _top(text: str) -> list[str]:
    return [line.strip() for line in text[:200_000].split("\n") if line.strip()][:_TOP_LINES]
