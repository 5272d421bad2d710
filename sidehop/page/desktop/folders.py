"""Where the page's downloads go, and showing them in the file manager."""

import asyncio
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import platformdirs

from protocol.errors import BadInput, JobFailed
from protocol.names import portable

_STARTING_S = 1.0


def downloads_folder(state_folder: Path) -> Path:
    """`sidehop` in the owner's downloads. A service has no home to write in, so it uses its state folder."""
    usual = Path(os.path.realpath(platformdirs.user_downloads_path() / "sidehop"))
    nearest = next(filter(os.path.exists, (usual, *usual.parents)), usual)
    return usual if os.access(nearest, os.W_OK) else state_folder / "downloads"


def shown_folder(folder: Path) -> str:
    """From `~`, if it is under the home folder. Windows has no such spelling."""
    home = Path(os.path.realpath(os.path.expanduser("~")))  # noqa: PTH111 (it never raises)
    if sys.platform != "win32" and home.name and folder.is_relative_to(home):
        folder = "~" / folder.relative_to(home)
    return str(folder).encode(errors="replace").decode()


def place_for(downloads: Path, name: str) -> Path:
    """The folders mirror the catalogue's, so that no two names meet. Those above the place are made."""
    parts = name.split("/")
    path = downloads.joinpath(*(map(portable, parts) if sys.platform == "win32" else parts))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(
            f"cannot make the folder {path.parent}: {error.strerror}; make room, or move away what is there"
        ) from error
    return path


async def show_in_folder(path: Path) -> None:
    """The system is never asked to open what was published, since it may be a program under any name."""
    if not os.path.exists(path):  # noqa: PTH110 (it never raises)
        raise BadInput(f"{path} has been moved or deleted; get it again")
    if sys.platform == "darwin":
        command = ["open", "-R", str(path)]  # Without -R, a folder that is named like an app would be run.
    elif sys.platform == "win32":
        command = ["explorer", "/select,", str(path)]
    else:
        command = ["xdg-open", str(path if path.is_dir() else path.parent)]
    quiet, code = subprocess.DEVNULL, None
    try:
        # Not asyncio's own, which would close the file manager when the agent stops.
        opener = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)
        with suppress(subprocess.TimeoutExpired):
            code = await asyncio.to_thread(opener.wait, _STARTING_S)
    except OSError:
        code = -1
    if code and sys.platform != "win32":  # Explorer exits 1 even when it works.
        raise JobFailed(f"no file manager would open; it is at {path}")
