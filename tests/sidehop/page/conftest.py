import pytest


@pytest.fixture(autouse=True)
def downloads(tmp_path, monkeypatch):
    """Agents that are started after this have a home of their own."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / ".config"))
    monkeypatch.delenv("XDG_DOWNLOAD_DIR", raising=False)
    return tmp_path / "Downloads" / "sidehop"
