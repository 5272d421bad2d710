"""The folder that pushed files land in."""

import os
from pathlib import Path

from machine.files import write_private
from protocol.errors import BadInput

CLAIMED_FILE = "push-folder"
"""In the state folder. It names the push folder, which its owner may empty or delete at any time."""


def claim_push_folder(folder: Path, state_folder: Path) -> None:
    if check_push_folder(folder, state_folder):
        write_private(state_folder / CLAIMED_FILE, os.fsencode(folder))


def check_push_folder(folder: Path, state_folder: Path) -> bool:
    """The organiser names the files in it, so it must hold nothing that they could take the place of.

    Returns whether it is new to this agent.
    """
    state_folder = state_folder.resolve()
    if folder.is_relative_to(state_folder) or state_folder.is_relative_to(folder):
        raise BadInput(
            f"--accept-pushes: {folder} overlaps the state folder, {state_folder}; choose one apart from it"
        )
    try:
        claimed = state_folder / CLAIMED_FILE
        # One that is claimed is not made again here, since its disk may be away.
        if not claimed.exists() or claimed.read_bytes() != os.fsencode(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if any(folder.iterdir()):
                raise BadInput(
                    f"--accept-pushes: {folder} holds files that a push could displace; "
                    "choose a new or empty folder"
                )
            return True
    except FileExistsError as error:
        raise BadInput(f"--accept-pushes: {folder} is not a folder; choose a new or empty one") from error
    except OSError as error:
        raise BadInput(f"--accept-pushes: cannot write {folder}: {error.strerror}; choose another") from error
    return False
