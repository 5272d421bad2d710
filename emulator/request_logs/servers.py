"""The access logs of web servers and proxies: Common and Combined Log Format, Squid's own, and W3C's."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

from emulator.request_logs.entries import Entries, Entry
from emulator.scenario.log_fit import NOBODY

COMMON_TIME = re.compile(r"\[?(\d\d?)/([A-Za-z]{3})/(\d{4}):(\d\d:\d\d:\d\d(?:\.\d+)?)(?: ([-+]\d{4}))?\]?")
# Apache's vhost_combined puts the site and its port first.
COMMON = re.compile(
    r'(?:([^\s:]+):\d+ )?(\S+) \S+ [^\[]+ \[([^\]]+)\] "((?:[^"\\]|\\.)*+)" (\d{3}) (\d{1,15}|-)(?!\S)'
)
SQUID = re.compile(r"(\d{9,11}\.\d+) +-?\d+ (\S+) [A-Z_]+/(\d{3}) (\d{1,15}) (\S+) (\S+)")
W3C = re.compile(r"#Fields:")
REQUEST_LINE = re.compile(r"([A-Z]+) +(\S.*?)(?: HTTP/[\d.]+)?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def read_common(text: str) -> Entries:
    def entry(line: str) -> Entry:
        if not (match := COMMON.match(line)):
            raise ValueError
        site, client, time, request, status, size = match.groups("")
        method, target = asked.groups() if (asked := REQUEST_LINE.fullmatch(request)) else ("-", "")
        return Entry(common_time_s(time), client, site + target, int(size.replace("-", "0")), method, status)

    return read_lines("a web server's log", text, entry)


def read_squid(text: str) -> Entries:
    def entry(line: str) -> Entry:
        if not (match := SQUID.match(line)):
            raise ValueError
        time, client, status, size, method, url = match.groups()
        return Entry(float(time), client, url, int(size), method, status)

    return read_lines("Squid's log", text, entry)


def read_w3c(text: str) -> Entries:
    """As IIS and CloudFront write it. The fields may change at each restart of the server."""
    names: list[str] = []
    heading: dict[str, str] = {}

    def entry(line: str) -> Entry | None:
        if W3C.match(line):
            names[:] = [name.removesuffix("-local") for name in line.lower().split()[1:]]
        elif dated := re.match(r"#Date: *(\S+)", line):
            heading["date"] = dated[1]
        if line.startswith("#"):
            return None
        values = line.split("\t") if "\t" in line else re.findall(r'"[^"]*"|\S+', line)
        cells = zip(names, (value.strip('"') for value in values), strict=True)
        fields = heading | {name: value for name, value in cells if value not in ("-", "")}
        host, query = fields.get("cs(host)") or fields.get("cs-host", ""), fields.get("cs-uri-query")
        stem = fields.get("cs-uri-stem") or fields.get("cs-uri-path")
        return Entry(
            datetime.fromisoformat(f"{fields['date']} {fields['time']}").replace(tzinfo=UTC).timestamp(),
            fields.get("c-ip", NOBODY),
            host + stem + (f"?{query}" if query else "") if stem else fields["cs-uri"],
            whole_bytes(fields.get("sc-bytes", "")),
            fields.get("cs-method", ""),
            fields.get("sc-status", ""),
        )

    return read_lines("a W3C log", text, entry)


def read_lines(layout: str, text: str, entry: Callable[[str], Entry | None]) -> Entries:
    """`entry` raises ValueError or KeyError at a line that it cannot read."""
    entries = Entries(layout)
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        try:
            if line and (found := entry(line)):
                entries.rows.append(found)
        except (ValueError, KeyError):
            entries.unread.append(number)
    return entries


def whole_bytes(text: str) -> int | None:
    if text in ("", "-"):
        return None
    if not (match := re.fullmatch(r"([0-9]{1,15})(\.0)?", text)):
        raise ValueError(f"{text!r} is not a size in bytes")
    return int(match[1])


@lru_cache(maxsize=256)
def common_time_s(text: str) -> float:
    """Like 10/Oct/2000:13:55:36 -0700. `strptime` would want the month in the user's language."""
    if not (match := COMMON_TIME.fullmatch(text)):
        raise ValueError(f"{text!r} is not a time")
    day, month, year, clock, zone = match.groups("Z")
    return datetime.fromisoformat(
        f"{year}-{_MONTHS.index(month.lower()) + 1:02}-{day:0>2}T{clock}{zone}"
    ).timestamp()
