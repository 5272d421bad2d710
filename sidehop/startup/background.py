"""An agent that has no terminal and no journal: `python -m sidehop.startup.background FOLDER`."""

import io
import sys
from contextlib import suppress
from pathlib import Path

from agent.adapters.membership import LOG_FILES
from machine.files import open_private

MAX_LOG_BYTES = 1_000_000


class LogFile(io.TextIOBase):
    """Stands in for standard error. It keeps the latest lines, in two files of bounded size."""

    def __init__(self, folder: Path) -> None:
        self._path, self._older = (folder / name for name in LOG_FILES)

    def write(self, text: str) -> int:
        with suppress(OSError):  # A full disk should not stop the agent over its log.
            with open(self._path, "ab", opener=open_private) as file:
                file.write(text.encode(errors="backslashreplace"))
                is_full = file.tell() > MAX_LOG_BYTES
            if is_full:
                self._path.replace(self._older)
        return len(text)


if __name__ == "__main__":
    from sidehop.__main__ import main

    sys.stdout = sys.stderr = LogFile(Path(sys.argv[1]))  # Under pythonw.exe, both are None.
    sys.argv[1:] = ["agent", f"--dir={sys.argv[1]}"]
    main()
