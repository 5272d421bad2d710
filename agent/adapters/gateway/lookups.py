"""What a name stands for: a file, a folder with an index page, or a part of a site."""

from contextlib import suppress

from agent.agent import Agent
from protocol.errors import BadInput, NotKnownYet
from protocol.manifest import SignedManifest
from protocol.names import name_fault, with_folders

INDEX_PAGES = ("index.html", "index.htm")


async def find_file(agent: Agent, name: str) -> SignedManifest | None:
    """None for a folder. Raises `BadInput` if nothing has that name."""
    if _goes_by_bulletin(agent) and not agent.catalogue.entry(name) and agent.catalogue.lookup(name):
        return None  # Its files' manifests may be out of reach, and are not needed.
    try:
        first, *_ = await agent.resolver.resolve(name, agent.encounters.in_range)
    except NotKnownYet as error:
        # apt and pip try names that may not exist, and give up at any answer but "not found".
        if agent.catalogue.is_known and not _is_listed(agent, name):
            raise BadInput(str(error)) from error
        raise
    return first if first.read().name == name else None


async def find_index(agent: Agent, folder: str) -> SignedManifest | None:
    for name in (folder + page for page in INDEX_PAGES):
        if not name_fault(name) and (not _goes_by_bulletin(agent) or _is_listed(agent, name)):
            with suppress(BadInput):
                if signed := await find_file(agent, name):
                    return signed
    return None


async def site_root(agent: Agent, page: str) -> str:
    """The outermost folder around a page that has an index page, or else the page's own."""
    folders = [f"{folder}/" for folder in with_folders(page)[:-1]]
    for folder in folders[:-1]:
        if _goes_by_bulletin(agent):
            if any(_is_listed(agent, folder + index) for index in INDEX_PAGES):
                return folder
        elif await find_index(agent, folder):
            return folder
    return folders[-1] if folders else page


def _goes_by_bulletin(agent: Agent) -> bool:
    return not (agent.control.is_online or agent.control.is_shut_out) and agent.catalogue.is_known


def _is_listed(agent: Agent, name: str) -> bool:
    return bool((entry := agent.catalogue.entry(name)) and not agent.resolver.is_barred(entry))
