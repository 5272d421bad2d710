import json
import socket

import msgspec
import pytest

from protocol.address import Address
from sidehop.cli.local.client import LocalClient
from sidehop.doctor.device import check_listener
from tests.support.real import agent_in, coordinator_in


async def test_the_port_is_sound_only_if_the_agent_shakes_hands_there(tmp_path, monkeypatch):
    folder = tmp_path / "agent"
    async with coordinator_in(tmp_path / "coordinator") as service, agent_in(folder, service) as agent:
        assert (await check_listener(folder, agent.address)).ok
        assert (await check_listener(folder, Address("0.0.0.0", agent.address.port))).ok
        assert "certificate is not trusted" in (await check_listener(folder, service.address)).found
    assert "connection refused" in (await check_listener(folder, agent.address)).found

    monkeypatch.setattr("sidehop.doctor.device.ANSWER_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        assert "no answer in time" in (await check_listener(folder, Address(*deaf.getsockname()))).found


@pytest.mark.long
async def test_doctor_does_not_take_the_agents_word_that_it_listens(fleet, monkeypatch):
    await fleet.join("agent")
    with socket.create_server(("127.0.0.1", 0)) as closed:
        listen = str(Address(*closed.getsockname()))
    call = LocalClient.call
    monkeypatch.setattr(
        LocalClient, "call", lambda *given: msgspec.structs.replace(call(*given), listen=listen)
    )
    result = await fleet.run("doctor", "agent", "--json")
    failed = {check["name"]: check["found"] for check in json.loads(result.out)["checks"] if not check["ok"]}
    assert result.code == 1
    assert failed["port"] == f"the agent does not answer on {listen}: connection refused"
