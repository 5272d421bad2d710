"""Leaving a fleet: the coordinator forgets the device, and then the device forgets the fleet."""

import shutil
from contextlib import closing, suppress
from pathlib import Path

from agent.adapters.enrolment import IDENTITY_FILES, enrol
from agent.adapters.gateway import SECRET_FILE
from agent.adapters.https import FleetClient, new_session
from agent.adapters.journal import DAMAGED_SUFFIX, SqliteJournal
from agent.adapters.outputs import DiskOutputs
from agent.request import Request
from agent.table import Table
from machine.files import writing
from protocol.errors import JobFailed, SidehopError
from protocol.identity import COORDINATOR_NAME


def has_joined(folder: Path) -> bool:
    return (folder / IDENTITY_FILES[0]).exists()


async def tell_coordinator(folder: Path) -> None:
    """Safe to repeat."""
    membership = await enrol(folder, None)
    who = f"the coordinator at {membership.coordinator}"
    async with new_session() as session:
        client = FleetClient(session, membership.credentials.client_context())
        try:
            async with client.call(who, membership.coordinator, COORDINATOR_NAME, "POST", "leave"):
                pass
        except JobFailed as error:
            raise JobFailed(
                f"{error}, so nothing is erased here; try again later, or see --here-only"
            ) from error


def erase_here(folder: Path) -> None:
    """Only what an agent wrote. Its identity goes last, so that this can be run again if it is cut short."""
    with suppress(SidehopError), closing(SqliteJournal(folder / "agent.db")) as journal:
        for request in Table(journal, "requests", Request).load().values():
            if request.is_open:
                with suppress(SidehopError):
                    DiskOutputs(folder / "scratch").open(
                        request.id, request.target, [], replace=request.replace
                    ).discard()
    with writing(folder):
        for name in ("segments", "scratch"):
            if (folder / name).exists():
                shutil.rmtree(folder / name)
        for name in (
            "agent.db-wal",
            "agent.db-shm",
            "agent.db",
            "agent.db" + DAMAGED_SUFFIX,
            SECRET_FILE,
            *IDENTITY_FILES,
        ):
            (folder / name).unlink(missing_ok=True)
