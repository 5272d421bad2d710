import pytest

from coordinator.adapters.publishing import reading
from tests.coordinator.adapters.publishing.hub import STEP, Hub
from tests.support.real import coordinator_in


@pytest.fixture
async def hub(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "QUIET_S", 0.01)
    monkeypatch.setattr(reading, "OPEN_QUIET_S", 0.01)
    monkeypatch.setattr(reading, "POLL_S", 0.01)
    async with coordinator_in(tmp_path / "hub", segment_bytes=STEP) as service:
        yield Hub(service, tmp_path)
