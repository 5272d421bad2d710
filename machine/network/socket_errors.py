"""A socket's errors, with the same numbers and words on every system."""

import ctypes
import errno
import os
import sys

import aiohttp

# asyncio on Windows reports Win32's codes, for most of which Python has no better errno than EINVAL.
_WIN32 = {
    64: errno.ECONNRESET,  # ERROR_NETNAME_DELETED
    121: errno.ETIMEDOUT,  # ERROR_SEM_TIMEOUT
    1214: errno.EADDRNOTAVAIL,  # ERROR_INVALID_NETNAME
    1225: errno.ECONNREFUSED,  # ERROR_CONNECTION_REFUSED
    1231: errno.ENETUNREACH,  # ERROR_NETWORK_UNREACHABLE
    1232: errno.EHOSTUNREACH,  # ERROR_HOST_UNREACHABLE
    1234: errno.ECONNREFUSED,  # ERROR_PORT_UNREACHABLE
    1236: errno.ECONNABORTED,  # ERROR_CONNECTION_ABORTED
}
# Windows's `strerror` calls each of these an unknown error.
_WORDS = {
    errno.EADDRNOTAVAIL: "cannot assign requested address",
    errno.ECONNABORTED: "connection aborted",
    errno.ECONNREFUSED: "connection refused",
    errno.ECONNRESET: "connection reset by peer",
    errno.EHOSTUNREACH: "no route to host",
    errno.ENETDOWN: "network is down",
    errno.ENETUNREACH: "network is unreachable",
    errno.ETIMEDOUT: "connection timed out",
}
_FIRST_WINSOCK_CODE = 10_000


def error_number(error: OSError) -> int:
    """Its errno, or 0."""
    return _WIN32.get(_windows_code(error), error.errno or 0)


def error_words(error: OSError) -> str:
    """A few words in lower case, without the address that asyncio and aiohttp add."""
    number = error_number(error)
    if number in _WORDS:
        return _WORDS[number]
    if sys.platform == "win32" and (_windows_code(error) or number >= _FIRST_WINSOCK_CODE):
        return ctypes.FormatError(_windows_code(error) or number).rstrip(".").lower()
    return (os.strerror(number) if number > 0 else error.strerror or str(error)).lower()


def _windows_code(error: OSError) -> int:
    """aiohttp's errors copy only the errno of the one that they wrap."""
    wrapped = error.os_error if isinstance(error, aiohttp.ClientConnectorError) else error.__cause__
    return getattr(error, "winerror", None) or getattr(wrapped, "winerror", None) or 0
