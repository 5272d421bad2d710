import pytest

from tests.support.internet import shorten_pauses


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    shorten_pauses(monkeypatch)
