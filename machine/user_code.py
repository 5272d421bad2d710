"""Calling code that a user wrote, so that its faults name the user's own file and line."""

import inspect
import reprlib
import traceback
from typing import Any

from protocol.errors import BadInput


def call(owner: object, method: str, *arguments: object) -> Any:
    try:
        return getattr(owner, method)(*arguments)
    except (Exception, SystemExit) as error:
        raise raised(error, f"{type(owner).__name__}.{method}", *_defined(owner, method)) from error


def read(owner: object, attribute: str) -> Any:
    try:
        return getattr(owner, attribute)
    except (Exception, SystemExit) as error:
        raise raised(error, f"{type(owner).__name__}.{attribute}", *_defined(owner, attribute)) from error


def raised(error: BaseException, doer: str, file: str, line: int | None = None) -> BadInput:
    """It names the last line of `file` that the error passed through, or else `line`."""
    passed = [at for frame, at in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == file]
    cause = " ".join(str(error).split())[:300]
    return BadInput(
        f"{_place(file, passed[-1] if passed else line)}: {doer} raised {type(error).__name__}"
        f"{cause and f' ({cause})'}; correct it"
    )


def fault(owner: object, method: str, what: str) -> BadInput:
    """Of a method that has returned, so it names the line where that begins."""
    return BadInput(f"{_place(*_defined(owner, method))}: {type(owner).__name__}.{method} {what}")


def nonsense(owner: object, method: str, result: object, expected: str) -> BadInput:
    return fault(owner, method, f"gave {' '.join(reprlib.repr(result).split())}; return {expected}")


def _defined(owner: object, method: str) -> tuple[str, int | None]:
    found = inspect.getattr_static(owner, method, None)
    if code := getattr(inspect.unwrap(getattr(found, "fget", found)), "__code__", None):
        return code.co_filename, code.co_firstlineno
    return getattr(inspect.getmodule(type(owner)), "__file__", None) or type(owner).__module__, None


def _place(file: str, line: int | None) -> str:
    return f"{file}, line {line}" if line else file
