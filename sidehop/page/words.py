"""The agent's messages, in the words that the page uses."""

import re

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
    "--cellular-budget": "mobile data limit",
    "--upload-cap": "limit on giving",
    "--fill-budget": "mobile data for others",
    "--battery-floor": "battery limit",
    "--storage": "the space for sharing",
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
