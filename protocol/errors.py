"""Expected errors, by whose fault they are. Each message is one line: the cause, then the remedy."""


class SidehopError(Exception):
    """An expected error, shown without a traceback."""


class BadInput(SidehopError):
    """The user asked for something that cannot be done as asked."""


class JobFailed(SidehopError):
    """A sound job could not be finished."""


class DiskFault(JobFailed):
    """This machine's disk refused a write."""


class Unreachable(JobFailed):
    """The other side is out of reach, or the link broke. Worth trying again."""


class Busy(Unreachable):
    """The other side has asked to be left alone for a time."""

    def __init__(self, message: str, wait_s: float) -> None:
        super().__init__(message)
        self.wait_s = wait_s


class NotKnownYet(Unreachable):
    """The coordinator is out of reach, and this device has not learned enough of a name to do without it."""


class Diverted(Unreachable):
    """A web page came in place of a file. The network may have sent it, or the server, for good."""


class Refused(JobFailed):
    """The other side answered no. If it keeps saying so, asking again will not help."""


class ProtocolError(JobFailed):
    """The other side broke the protocol, or sent bytes that fail verification."""


def unexpected(error: Exception) -> str:
    """A bug as a user is told of it. The error's own words, which may name a path, are left to the log."""
    return f"unexpected {type(error).__name__}; see the agent's log, and report it as a bug"


def check_range(option: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise BadInput(f"--{option} cannot be {value}; choose from {least:,} to {most:,}")


def check_format(file: object, found: object, newest: int) -> None:
    if str(found) not in map(str, range(1, newest + 1)):
        raise BadInput(f"{file} has format {found} and this sidehop reads up to {newest}; upgrade sidehop")
