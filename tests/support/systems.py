"""Marks for tests that only some systems can run."""

import ctypes
import sys

import pytest

IS_WINDOWS = sys.platform == "win32"
IS_WINE = IS_WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")


def not_on_windows(lacks):
    return pytest.mark.skipif(IS_WINDOWS, reason=f"Windows has no {lacks}")


def not_under_wine(because):
    return pytest.mark.skipif(IS_WINE, reason=f"Wine {because}")


needs_links = pytest.mark.skipif(IS_WINDOWS, reason="Windows needs a privilege to make links")
needs_cert_file = not_under_wine("refuses truststore's call that adds SSL_CERT_FILE")
needs_wine = pytest.mark.skipif(not IS_WINE, reason="needs Wine; it would change a real Windows's settings")
