"""Which columns of a log hold what: by the names that logs give them, or as the user says."""

from collections.abc import Collection
from pathlib import Path

from emulator.traces.readers.fields import title_words
from emulator.traces.readers.sheet import column_name, size_title
from emulator.traces.readers.times import unit_in_title
from protocol.errors import BadInput

Columns = dict[str, str]
"""A column's name or number, for each of some roles."""

EXAMPLE = "--request-columns time=ts,node=client,content=url,size=bytes"
_NAMES = {
    "time": "time timestamp @timestamp ts datetime date_time time_local time_iso8601 relative_unix "
    "unix_time time_s epoch op_time start_utc edge_start_timestamp unix_review_time t date",
    "node": "node remote_addr remote_ip client_ip c_ip client_host client client_id user user_id uid "
    "username visitor_id customer_id reviewer_id device device_id ip ip_address",
    "content": "content content_id request_uri uri url request_path client_request_uri path request "
    "movie_id item item_id video video_id track_id photo_id product_id asin parent_asin object "
    "object_id obj obj_id hashed_path_query hashed_host_path_query key cache_key file filename "
    "resource name id",
    "size": "size size_bytes object_size obj_size file_size bytes body_bytes_sent bytes_sent response_size "
    "return_size sc_bytes value_size content_length downstream_content_size edge_response_bytes "
    "written",
    "method": "method request_method http_method client_request_method verb op operation",
    "status": "status status_code http_status response response_code downstream_status edge_response_status",
}
"""The likeliest first. Case and underscores do not count."""


def parse_columns(text: str) -> Columns:
    """A role with nothing after its `=` has no column."""
    columns: Columns = {}
    for part in text.split(","):
        role, equals, name = (word.strip() for word in part.partition("="))
        role = {"user": "node"}.get(role.lower(), role.lower())
        if not equals or role not in _NAMES or role in columns:
            raise BadInput(
                f"cannot use {part!r}; name each of {', '.join(_NAMES)} at most once, like {EXAMPLE}"
            )
        columns[role] = column_name(name)
    return columns


def find_columns(header: list[str], given: Columns) -> Columns:
    """The roles that this header fills. One that is given a name or number that it lacks stays unfilled."""
    found = {}
    for role, name in given.items():
        if name and name in header:
            found[role] = name
        elif name.isdecimal() and 0 < int(name[:9]) <= len(header):
            found[role] = header[int(name) - 1]
    free = [name for name in header if name not in found.values()]
    # Whole names come before the last parts of nested ones, such as `request.uri`.
    by_key = {_key(name.rpartition(".")[2]): name for name in reversed(free)}
    by_key |= {_key(name): name for name in reversed(free)}
    for role in (role for role in _NAMES if role not in given):
        with_unit = {_key(_without_unit(role, name)): name for name in reversed(free)}
        keys = list(map(_key, _NAMES[role].split()))
        if fits := [titles[key] for titles in (by_key, with_unit) for key in keys if key in titles]:
            found[role] = fits[0]
    return found


def _without_unit(role: str, name: str) -> str:
    if role == "time" and unit_in_title(words := title_words(name)):
        return "".join(words[:-1])
    return size_title(name)[0] if role == "size" else name


def lacking_roles(found: Columns, given: Columns) -> list[str]:
    needed = dict.fromkeys(["time", "content", *(role for role, name in given.items() if name)])
    return [role for role in needed if role not in found]


def no_column(path: Path, role: str, header: Collection[str]) -> BadInput:
    return BadInput(
        f"{path} has no column for the {role} among {', '.join(list(header)[:30])}; say which, like {EXAMPLE}"
    )


def describe(found: Columns, header: Collection[str]) -> str:
    used = ", ".join(f"{role}={found[role]}" for role in _NAMES if role in found)
    unused = [name for name in header if name and name not in found.values()]
    more = f" and {len(unused) - 8} more" if len(unused) > 8 else ""
    return f" with {used}" + (f" (unused: {', '.join(unused[:8])}{more})" if unused else "")


def _key(name: str) -> str:
    return name.replace("_", "")
