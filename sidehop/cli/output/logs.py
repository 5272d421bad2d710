"""The log of a running agent or coordinator, and the warnings of a command that keeps none."""

import logging
import os
import sys
from contextlib import suppress

from sidehop.cli.output import printable, warn

_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class LogFormatter(logging.Formatter):
    """Keeps a message to one line, whatever the names in it. For journald, a priority replaces the time."""

    def __init__(self, *, for_journal: bool) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [
            record.getMessage(),
            *(self.formatException(record.exc_info).split("\n") if record.exc_info else ()),
        ]
        priority = _PRIORITIES.get(record.levelno, 7)
        prefix = f"<{priority}>" if self._for_journal else f"{self.formatTime(record, self.datefmt)} "
        return "\n".join(prefix + printable(line) for line in lines)


class PrintedWarnings(logging.Handler):
    """Prints each warning once, like a command's own. A sweep reads the same table at every point."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := self.format(record)) not in self._printed:
            self._printed.add(text)
            for line in text.split("\n") if record.exc_info else [text]:
                warn(line)


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(LogFormatter(for_journal=_is_journal()))
    logging.basicConfig(handlers=[handler], level=logging.INFO)


def _is_journal() -> bool:
    """The variable is inherited, so systemd.exec(5) has it name the very stream."""
    with suppress(OSError, ValueError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False
