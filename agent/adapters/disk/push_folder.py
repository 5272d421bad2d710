"""The folder that pushed files land in."""

from pathlib import Path

from protocol.errors import BadInput

MARK = ".sidehop-pushes"


def claim_push_folder(folder: Path, state_folder: Path) -> None:
    """The organiser names the files in it, so it must hold nothing that they could replace."""
    state_folder = state_folder.resolve()
    if folder.is_relative_to(state_folder) or state_folder.is_relative_to(folder):
        raise BadInput(
            f"--accept-pushes: {folder} overlaps the state folder, {state_folder}; choose one apart from it"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / MARK).exists():
            if any(folder.iterdir()):
                raise BadInput(
                    f"--accept-pushes: {folder} holds files that a push could replace; "
                    "choose a new or empty folder"
                )
            (folder / MARK).touch()
    except FileExistsError as error:
        raise BadInput(f"--accept-pushes: {folder} is not a folder; choose a new or empty one") from error
    except OSError as error:
        raise BadInput(f"--accept-pushes: cannot write {folder}: {error.strerror}; choose another") from error
