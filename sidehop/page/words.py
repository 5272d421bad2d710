"""The agent's messages, in the words that the page uses."""

import re

from agent.status import LoosenedLimit

_FIELDS = {
    "cellular_budget": "“Mobile data each month”",
    "upload_cap": "“Giving each month”",
    "storage": "“Space for sharing”",
    "fill_budget": "“Mobile data for others, each day”",
    "battery_floor": "“Pause below this battery level”",
    "unmetered": "“This internet connection is”",
    "no_early": "“Download before the time is up”",
}
"""The labels under Limits, by setting."""
_PLAIN = {
    "the link to the coordinator": "the link to the organiser's server",
    "coordinator": "organiser's server",
    "the origin": "the download server",
    "an uplink": "an internet connection",
    "uplink": "internet connection",
    "its patience has ended": "its time is up",
    "peers": "people nearby",
    "no peer in range": "nobody nearby",
    "a peer": "someone",
    "the next segment": "the next part",
    "segments": "parts",
    "segment": "part",
    "the store": "the space for sharing",
    "the catalogue": "the list of files",
    "the agent's": "sidehop's",
    "the agent": "sidehop",
    "another agent": "another sidehop",
    "this month's --cellular-budget": "this month's mobile data limit",
    **{f"--{setting.replace('_', '-')}": label for setting, label in _FIELDS.items()},
    "at most 256TiB": "at most 280 TB",
    "like 500MB or 2GiB": "like 500 MB or 2 GB",
    "; `sidehop catalogue` lists what is published": "; look it up in the library",
    "`sidehop catalogue` lists what is": "look it up in the library",
    ", or choose another -o": "",
    ", or choose another place with -o": "",
    "choose another place with -o": "move away what is there",
    "choose another -o": "move away what is there",
}
_NAMES_AND_COMMANDS = r"""(?<!\w)'[^']*'|"[^"]*"|`[^`]*`|\S*[/\\]\S*"""
_WORDS = "|".join(
    (r"(?<![\w-])" if words[0].isalpha() else "") + re.escape(words)
    for words in sorted(_PLAIN, key=len, reverse=True)
)
_PATTERN = re.compile(rf"(?:{_WORDS})(?![\w/-]|\.\w)|{_NAMES_AND_COMMANDS}")


def plain(message: str) -> str:
    """Quoted names, paths and commands stay as they are."""
    return _PATTERN.sub(lambda found: _PLAIN.get(found[0], found[0]), message)


def plain_loosened(limit: LoosenedLimit) -> tuple[str, str]:
    """What became of a limit, and what to do about it without a terminal."""
    before = limit.before + "%" * (limit.setting == "battery_floor") if limit.before else "stricter"
    return (
        f"{_FIELDS[limit.setting]} was {before} when sidehop last ran, and that limit no longer holds",
        "set it again under Limits, or press Save limits there to leave it as it is now",
    )
